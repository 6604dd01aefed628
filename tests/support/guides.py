"""Runs a page of the manual as it is printed, but on free ports.

Each `sh` block is run, in one shell that stops at the first failure. Each line of a `text` block must be
part of what the `sh` block before it has printed, with `…` for any text.
Blocks of other kinds are left alone.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.servers import ROOT, free_port

END = "--- end of block ---"
# A plain Redis, the enforcer, its HTTP port, and the same for a second store.
PORTS = ("7379", "6380", "8080", "6381", "8081")
# What `make run` leaves a reader with: the example shop, with its data and tokens in `.data`.
MAKE_RUN = """
gdpruler up -f policies/shop --data .data --port 6380 --http-port 8080 >enforcer.log 2>&1 &
until grep -q ready: enforcer.log; do kill -0 $!; sleep 0.1; done
"""


def page_text(name):
    return (ROOT / "docs" / name).read_text()


def blocks_in(text, kind):
    return re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL)


def rows_in(text):
    """Return the cells of each row of the text's tables, without their headers."""
    bodies = re.findall(r"(?m)^\|---.*\n((?:\|.*\n)+)", text)
    return [line[2:-2].split(" | ") for body in bodies for line in body.splitlines()]


def section(page, heading):
    """Return the text from a heading up to the next one of the same or a higher level."""
    # A comment in a block of code looks like a heading.
    prose = re.sub(r"(?s)```.*?```", lambda block: " " * len(block[0]), page)
    start = re.search(rf"(?m)^(#+) {re.escape(heading)}$", prose)
    assert start, f"there is no heading {heading!r}"
    end = re.compile(rf"(?m)^#{{1,{len(start[1])}}} ").search(prose, start.end())
    return page[start.start() : end and end.start()]


def follow(name, folder, *, sections=(), before="", after="", replacing=None, env=None):
    """Run the page `docs/NAME` in a new folder that has the example policies, and return what it printed.

    `sections` names the headings whose blocks run, where some cannot run here. `before` is shell code that
    sets up what the page assumes, and `after` checks what it promises. `replacing` maps the page's
    placeholders to real values.
    """
    page = page_text(name)
    if sections:
        page = "".join(section(page, heading) for heading in sections)
    for placeholder, value in (replacing or {}).items():
        assert placeholder in page, placeholder
        page = page.replace(placeholder, str(value))
    assert "```sh" in page
    page = f"```sh\n{before}\n```\n{page}\n```sh\n{after}\n```"
    ports = {port: str(free_port()) for port in PORTS}
    page = re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], page)
    blocks = re.findall(r"```(sh|text)\n(.*?)```", page, re.DOTALL)

    folder.mkdir(exist_ok=True)
    (folder / "policies").symlink_to(ROOT / "policies")
    printed = _run("".join(f"{text}echo '{END}'\n" for kind, text in blocks if kind == "sh"), folder, env)
    outputs = iter(printed.split(END))
    for kind, text in blocks:
        if kind == "sh":
            output = next(outputs)
        else:
            assert [line for line in text.splitlines() if not _is_in(output, line)] == [], output
    return printed


def _is_in(output, line):
    return re.search(".*".join(map(re.escape, line.strip().split("…"))), output)


def _run(script, folder, env):
    if env is None:
        env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (folder / ".transcript").open("w+") as transcript:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=transcript,
            stderr=transcript,
            process_group=0,
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(300)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        transcript.seek(0)
        printed = transcript.read()
    assert shell.wait() == 0, printed
    return printed
