"""The `watch` command, which serves a campaign's live page."""

import contextlib
from typing import Annotated

from typer import Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.terminal import interruptible, present


def watch(
    directory: opt.Folder,
    port: Annotated[int | None, Option(min=1, max=65535, help="Default: 8350, or else a free one.")] = None,
    browser: Annotated[bool, Option(help="Open the page, if there is a screen.")] = True,
) -> None:
    """Follow a campaign on a live page, which only its link opens. Ctrl-C ends it."""
    interruptible()
    with contextlib.suppress(KeyboardInterrupt):
        from mfbo_ray.report.live.server import serving

        with serving(directory, port) as server:
            present(server.url, server.port, browser)
            server.serve_forever()
