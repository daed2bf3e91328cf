"""What cells show in a real Jupyter kernel. One kernel serves all the tests."""

import os
import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PNG, HTML, TEXT = "image/png", "text/html", "text/plain"


@pytest.fixture
def cell(tmp_path):
    """Runs code, and gives its outputs as (kind of message, content)."""
    jupyter = pytest.importorskip("jupyter_client")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    own = {name: str(tmp_path) for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR")}
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"} | own
    manager = jupyter.KernelManager(
        kernel_spec_manager=jupyter.kernelspec.KernelSpecManager(
            kernel_dirs=[]
        ),  # this Python, and no other
        connection_file=str(tmp_path / "kernel.json"),
    )
    manager.start_kernel(cwd=tmp_path, env=env)
    client = manager.client()
    client.start_channels()

    def run(code, interrupt_at=None):
        outputs = []

        def hear(message):
            if message["msg_type"] not in ("status", "execute_input"):
                outputs.append((message["msg_type"], message["content"]))
            if message["msg_type"] == interrupt_at and len(outputs) == 1:
                manager.interrupt_kernel()

        reply = client.execute_interactive(code, output_hook=hear, timeout=120)["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        return outputs

    try:
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def forms(outputs):
    """The richest form of each output, but for progress, which a slow machine may show."""
    shown = [content for _, content in outputs if not content.get("transient")]
    return [next((f for f in (PNG, HTML) if f in one.get("data", ())), TEXT) for one in shown]


def test_a_notebook(cell):
    """One test, so that a parallel run starts no second kernel."""
    page = (ROOT / "docs" / "notebooks.md").read_text("utf-8")
    examples = re.findall(r"^```python\n(.*?)^```$", page, re.M | re.S)
    assert [forms(cell(code)) for code in examples] == [[HTML], [PNG], [HTML]]
    check_figures_appear_once(cell)
    check_progress_and_interrupt(cell)


def check_figures_appear_once(cell):
    cell("import matplotlib.pyplot as plt; plt.rcParams['figure.figsize'] = 2, 2")
    cell("small = {'size': (2, 2)}")
    assert forms(cell("figure = fit.plot(**small)")) == [PNG]
    assert forms(cell("figure")) == [PNG]
    assert forms(cell("display(fit.plot(**small)); 1")) == [PNG, TEXT]
    assert forms(cell("fit.plot(ax=plt.gca())")) == [PNG]
    assert forms(cell("draws = fit.bootstrap(10); draws.plot(names='c'); draws")) == [HTML, PNG]
    assert forms(cell("fit.plot('fit.svg', **small);")) == []


def check_progress_and_interrupt(cell):
    cell(
        "import time, numpy as np\n"
        "pauses = [0, 0, 0, 60]\n"
        "def slow(t, a, tau):\n"
        "    time.sleep(pauses.pop(0) if pauses else 0)\n"
        "    return a * np.exp(-t / tau)\n"
    )
    code = "merlin.fit(slow, (np.arange(9), 9 / np.arange(1, 10)), {'a': 1, 'tau': 99})"
    first, *_, cleared, last = (content["data"] for _, content in cell(code, "display_data"))
    assert "an interrupt keeps the best fit" in first[TEXT]
    assert cleared == {TEXT: ""}
    assert "not converged (interrupted)" in last[HTML]
