# shellcheck shell=bash
# What the platform checks share. Each check sources this file, and can be run alone, as root.
#
# A check works in $scratch, which is removed when it ends. Anything that several checks need is
# built in $shared by the first check that asks for it with `need`.
set -euo pipefail
umask 022
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin

scratch=$(mktemp -d -t tarry-ci.XXXXXX)
trap 'rm -rf --one-file-system "$scratch"' EXIT
chmod 755 "$scratch"  # apt downloads as a user of its own.
shared=${TARRY_CI_SHARED:-$scratch}
cd "$scratch"

export CI=true PIP_DISABLE_PIP_VERSION_CHECK=1
codename=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)

# need NAME: run build_NAME, unless another check has done so. It fills $shared/NAME.
need() {
    (
        flock 9
        if [ ! -e "$shared/$1.done" ]; then
            rm -rf --one-file-system "${shared:?}/$1"
            "build_$1"
            touch "$shared/$1.done"
        fi
    ) 9>"$shared/$1.lock"
}

# debian SUITE FOLDER [OPTION...]: make a Debian system, from this machine's mirror and proxy.
debian() {
    local suite=$1 folder=$2 mirror
    shift 2
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' "Codename: $codename" |
        sed -n 1p)
    apt-config dump | sed -n '/^Acquire::https\?::/p' >"$folder.apt"
    mmdebstrap --aptopt="$folder.apt" "$@" "$suite" "$folder" \
        "deb ${mirror:?apt knows no Debian mirror; run apt-get update} $suite main" \
        >"$folder.log" 2>&1 || { cat "$folder.log"; return 1; }
}

# A small system of this machine's release. It is booted to test the package, and it stands in for
# the base image of the Dockerfile.
build_base() {
    debian "$codename" "$shared/base" --variant=apt --dpkgopt=force-unsafe-io \
        --include=ca-certificates,passwd,python-is-python3,python3-venv,systemd
}

# Tarry's wheel, its pinned dependencies, and the tools that build it. Each is downloaded once.
build_wheels() {
    "$bin/pip" --python /usr/bin/python3 download --quiet --dest "$shared/wheels" \
        -r "$root/deploy/requirements.txt" hatchling
    offline "$bin/pip" wheel --quiet --no-deps --wheel-dir "$shared/wheels" "$root"
}

# offline COMMAND...: run a command whose pip may install only from the shared wheels.
offline() {
    PIP_NO_INDEX=1 PIP_FIND_LINKS=$shared/wheels "$@"
}

# run_tests ARGUMENT...: run pytest in the checkout, with its temporary files in $scratch.
run_tests() {
    (cd "$root" && "$bin/pytest" -q -p no:cacheprovider --basetemp="$scratch/pytest" "$@")
}
