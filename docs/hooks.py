"""MkDocs hooks: the README and CONTRIBUTING.md become pages, and links to the source plain text."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files, config):
    for source, page in PAGES.items():
        text = (ROOT / source).read_text("utf-8")
        text = re.sub(r"\]\((?!http|#)", "](../", text).replace("](../docs/", "](")
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, **_):
    for source, page in PAGES.items():
        markdown = markdown.replace(f"](../{source}", f"]({page}")
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)
