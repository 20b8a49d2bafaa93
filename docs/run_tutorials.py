"""A MkDocs hook that runs each tutorial as a notebook, and puts the output and the figures into its page.

`python` and `sh` blocks are run, in an empty folder. A line that starts with `assert` keeps the text around it true:
it is checked after its block, and is not shown. Any failure stops the build.
"""

import base64
import functools
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from traitlets.config import Config

_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
_RELATIVE_LINK = re.compile(r"\[([^\]]+)\]\((?!https?:)[^)]+\)")
_SETUP = """import warnings
warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\\n"
"""
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def on_files(files, config):
    for page in [file for file in files.documentation_pages() if file.src_uri.startswith("tutorials/")]:
        page.content_string, made = executed(page.name, page.content_string)
        for name, content in made.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


@functools.cache
def executed(name: str, markdown: str) -> tuple[str, dict[str, bytes]]:
    """The page with its output, and by their names the files that it links to."""
    notebook = new_notebook(cells=[_hidden(_SETUP), *_cells(markdown)], metadata={"kernelspec": _KERNEL})
    # The command `coplan` must be that of this Python.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory() as folder:
        # A socket file opens no port, but Windows has none.
        channel = {} if os.name == "nt" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        client = NotebookClient(
            notebook, config=Config(KernelManager=channel), timeout=900, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env={**os.environ, "PATH": path})
        reports = sorted(Path(folder).rglob("*.html"), key=os.path.getmtime)
        files = {f"{name}-report.html": report.read_bytes() for report in reports[-1:]}
    links = [f"[Download this tutorial as a notebook]({name}.ipynb)"]
    links += [f"[open the report that it writes]({report})" for report in files]
    notebook.cells = [cell for cell in notebook.cells if not cell.metadata.get("hidden")]
    title, _, body = "\n\n".join(_as_markdown(cell, name, files) for cell in notebook.cells).partition("\n")

    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        for numbered in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            numbered.execution_count = count
    for cell in notebook.cells:
        # A notebook that was downloaded has no manual beside it.
        cell.source = _RELATIVE_LINK.sub(r"\1", cell.source) if cell.cell_type == "markdown" else cell.source
    files[f"{name}.ipynb"] = nbformat.writes(notebook).encode()
    return f"{title}\n\n*{', or '.join(links)}.*\n{body}\n", files


def _hidden(code: str):
    return new_code_cell(code, metadata={"hidden": True})


def _cells(markdown: str):
    parts = [*_BLOCK.split(markdown), "", ""]
    for text, language, code in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if text.strip():
            yield new_markdown_cell(text.strip())
        if language == "sh":
            for line in code.splitlines():
                yield new_code_cell("!" + line.partition("  #")[0].strip())
                yield _hidden("assert _exit_code == 0")
        elif language:
            checks = [line for line in code.splitlines() if line.startswith("assert ")]
            yield new_code_cell("\n".join(line for line in code.splitlines() if line not in checks).strip())
            yield _hidden("\n".join(checks))


def _as_markdown(cell, name: str, files: dict[str, bytes]) -> str:
    if cell.cell_type == "markdown":
        return cell.source
    language = "sh" if cell.source.startswith("!") else "python"
    parts = [f"```{language}\n{cell.source.removeprefix('!')}\n```"]
    for output in cell.outputs:
        data = output.get("data", {})
        if "image/png" in data:
            picture = f"{name}-{sum(each.endswith('.png') for each in files) + 1}.png"
            files[picture] = base64.b64decode(data["image/png"])
            parts.append(f"![The figure that this code draws]({picture})")
        elif "<table" in data.get("text/html", ""):
            parts.append(re.search(r"<table.*</table>", data["text/html"], re.DOTALL)[0])
        else:
            text = (output.get("text") or data["text/plain"]).replace("\r\n", "\n").rstrip()
            parts.append(f"```{{.text .output}}\n{text}\n```")
    return "\n\n".join(parts)
