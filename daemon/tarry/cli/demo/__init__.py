"""`tarry demo`: the daemon with simulated devices.

`devices` simulates the traffic, `stage` runs the daemon, and `screen` prints the results.
"""

import math

import click


@click.command()
@click.option(
    "--seconds",
    type=click.FloatRange(min=0, min_open=True),
    metavar="N",
    help="Stop after N seconds. Otherwise, press Ctrl-C.",
)
def demo(seconds: float | None) -> None:
    """Watch Tarry batch simulated devices.

    This runs the real daemon and the embedded broker in a temporary folder. It prints each
    command, the runs saved, and the time from request to done.

    The demo listens on the default ports, or on free ones if those are in use. To choose the
    addresses, set TARRY_HTTP_LISTEN and TARRY_BROKER_LISTEN.
    """
    if seconds is not None and math.isnan(seconds):
        raise click.BadParameter("nan is not a number.", param_hint="'--seconds'")
    from tarry.cli.demo.stage import perform  # `tarry --help` must not load the daemon

    perform(seconds)
