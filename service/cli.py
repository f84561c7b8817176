"""The `pnlsca` command."""

from typing import Annotated

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.command()
def serve(
    host: Annotated[str | None, typer.Option()] = None,
    port: Annotated[int | None, typer.Option()] = None,
    workers: Annotated[int | None, typer.Option()] = None,
) -> None:
    """Run the service."""
    from service import server

    server.serve(host, port, workers)


@app.command()
def worker() -> None:
    """Run a scale-out worker."""
    from service import server

    server.work()


def main() -> None:
    app()
