"""MkDocs hooks: the README and the notebooks as pages, and equations as MathML."""

import html
import pathlib
import re

import latex2mathml.converter
import nbconvert
from mkdocs.structure.files import File

ROOT = pathlib.Path(__file__).parents[1]


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, path, content=content))

    readme = (ROOT / "README.md").read_text()
    add("index.md", re.sub(r"]\((?:docs/)", "](", readme))
    for path in ROOT.glob("notebooks/*.ipynb"):
        text, found = nbconvert.MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        add(f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../"))
        for name, picture in found["outputs"].items():
            add(f"notebooks/{name}", picture)
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"]\((?:\.\./)?(notebooks/[^)]*)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers show MathML by themselves, so the site needs no script from elsewhere."""

    def converted(match):
        display = "block" if match[1] == "div" else "inline"
        return latex2mathml.converter.convert(html.unescape(match[2]), display=display)

    # In a list of arguments the resolved types are longer than the words, and say less.
    content = re.sub(r"(</code></b>)\s*\(<code>[^–]*?\)\s*–", r"\1 –", content)
    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, converted, content, flags=re.DOTALL)
