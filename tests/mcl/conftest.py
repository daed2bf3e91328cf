import textwrap

import pytest


class Runner:
    """Runs MCL in a shell. A text without a program line is taken as a program's body."""

    def __init__(self, shell, folder):
        self.shell, self.folder = shell, folder

    def write(self, text, name="plan.mcl"):
        text = textwrap.dedent(text).strip("\n")
        if not any(line.lower().startswith("program") for line in text.split("\n")):
            text = f"program\n{text}\nend"
        (self.folder / name).write_text(text + "\n", encoding="utf-8")
        return name

    def __call__(self, text, arguments=""):
        return self.shell(f"runmcl {self.write(text)} {arguments}").splitlines()

    def error(self, text, arguments=""):
        return self.shell.error(f"runmcl {self.write(text)} {arguments}")


@pytest.fixture
def mcl(shell, folder):
    return Runner(shell, folder)
