"""`dfa-dask serve`."""

import click

from dfa_dask.runtime.redaction import redact


@click.command("serve")
@click.argument("model_path", metavar="MODEL")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, metavar="N", help="0 takes any that is free.")
@click.option("--host", default="127.0.0.1", metavar="H", help="Any but a loopback address needs a token of yours.")
@click.option("--token-file", metavar="FILE", help="Holds the token; by default it is DFA_DASK_TOKEN, or a new one.")
@click.option("--no-token", is_flag=True, help="Answer anyone on loopback, and so anyone whom a proxy here lets in.")
@click.option("--horizon", metavar="SPAN", help="How far ahead: 28d; by default that of `analyze`, or it is chosen.")
@click.option("--workers", type=click.IntRange(1), default=1, metavar="N", help="Processes, each with its own memory.")
@click.option("--root-path", default="/", metavar="PREFIX", help="Where a proxy shows the server, such as /shop.")
def command(
    model_path: str,
    port: int,
    host: str,
    token_file: str | None,
    no_token: bool,
    horizon: str | None,
    workers: int,
    root_path: str,
) -> None:
    """Look up any customer or product in a browser, and get a customer's next purchases over HTTP."""
    from dfa_dask.runtime.files import absolute
    from dfa_dask.serve.app import checked_prefix
    from dfa_dask.serve.processes import Site, serve
    from dfa_dask.serve.tokens import TOKEN_VARIABLE, given_token, new_token

    given = given_token(host, token_file)
    if given and no_token:
        raise click.UsageError(f"--no-token cannot go with --token-file or {TOKEN_VARIABLE}. Leave one of them out.")
    made = None if given or no_token else new_token()

    def ready(address: str) -> None:
        click.echo(redact(f"Serving {model_path} at {address}"))
        if made:
            click.echo(f"Open {address.replace('://', f'://user:{made}@')}")
            click.echo(f"This run's token is {made}. For a lasting one, set {TOKEN_VARIABLE}.")

    serve(Site(absolute(model_path), horizon, checked_prefix(root_path), given or made), host, port, workers, ready)
