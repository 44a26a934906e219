# The Varnish rules for varnish-ban.toml.
#
# Include this file in your VCL, before your own vcl_recv. A BAN request lists percent-encoded
# paths in X-Ban-Paths, with spaces between them. Each is banned with everything below it.

import std;

acl may_ban { "127.0.0.1"; "::1"; }

sub vcl_recv {
    if (req.method == "BAN") {
        if (client.ip !~ may_ban) {
            return (synth(403));
        }
        if (req.http.X-Ban-Paths !~ "^/[A-Za-z0-9/%._~ -]*$") {
            return (synth(400, "X-Ban-Paths must list percent-encoded paths"));
        }
        # Only the dot can still mean something in a pattern, so encode it too. Then let each
        # encoded byte match in both forms, since clients ask for /c++ as well as /c%2B%2B.
        set req.http.X-Ban-Paths = regsuball(req.http.X-Ban-Paths, "[.]", "%2E");
        set req.http.X-Ban-Paths = regsuball(req.http.X-Ban-Paths, " ", "|");
        set req.http.X-Ban-Paths = regsuball(req.http.X-Ban-Paths, "%(..)", "(?i:%\1|\\x\1)");
        # A path must end where a level of the URL ends. The path / matches every URL.
        if (std.ban("obj.http.X-Url ~ ^(?:" + req.http.X-Ban-Paths + ")(?:[/?]|$|(?<=^/))")) {
            return (synth(200, "Banned"));
        }
        return (synth(400, std.ban_error()));
    }
}

# With the URL stored in each object, Varnish can apply bans in the background.
sub vcl_backend_response { set beresp.http.X-Url = bereq.url; }
sub vcl_deliver { unset resp.http.X-Url; }
