"""`dfa-dask serve`."""

import click

from dfa_dask.runtime.redaction import redact


@click.command("serve")
@click.argument("model_path", metavar="MODEL")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, metavar="N", help="0 takes any that is free.")
@click.option("--host", default="127.0.0.1", metavar="H", help="Any but a loopback address needs a token.")
@click.option("--token-file", metavar="FILE", help="Holds the token; by default it is taken from DFA_DASK_TOKEN.")
@click.option("--horizon", metavar="SPAN", help="How far ahead: 28d; by default that of `analyze`, or it is chosen.")
def command(model_path: str, port: int, host: str, token_file: str | None, horizon: str | None) -> None:
    """Look up any customer or product in a browser, and get a customer's next purchases over HTTP."""
    from dfa_dask.serve.app import read_token, serve

    def ready(address: str) -> None:
        click.echo(redact(f"Serving {model_path} at {address}"))

    serve(model_path, host, port, read_token(host, token_file), horizon, ready)
