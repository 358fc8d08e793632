"""Running Graphviz: the `dot` on the PATH, or else the one inside the pygraphviz wheel."""

import shutil
import subprocess
import sys

from gaussbp.errors import GaussBPError

# A process of its own keeps the C library's global state, warnings and crashes out of the user's.
_BUNDLED = """
import sys, pygraphviz
graph = pygraphviz.AGraph(string=sys.stdin.buffer.read().decode())
sys.stdout.buffer.write(graph.draw(prog=sys.argv[1], format=sys.argv[2]))
"""


def run_graphviz(source: str, engine: str, output: str) -> bytes:
    dot, complaints = shutil.which("dot"), []
    commands = [[dot, f"-K{engine}", f"-T{output}"]] if dot else []
    # -P keeps the working folder off the import path.
    commands.append([sys.executable, "-P", "-c", _BUNDLED, engine, output])
    for command in commands:
        try:
            done = subprocess.run(command, input=source.encode(), capture_output=True, check=False)
        except OSError as error:
            complaints.append(str(error))
            continue
        if done.returncode == 0 and done.stdout:
            return done.stdout
        complaints += done.stderr.decode(errors="replace").strip().splitlines()[-1:]
    raise GaussBPError(
        f"Graphviz could not make this picture: {'; '.join(complaints) or 'it gave no reason'}. "
        "Install Graphviz's dot, or pygraphviz 2 from a wheel."
    )
