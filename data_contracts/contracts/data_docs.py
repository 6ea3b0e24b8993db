"""The Data Docs site: Great Expectations' own pages, in a frame that needs no network.

Its usual frame loads styles, scripts and a logo from the internet, and is blank without them.
"""

import html
from pathlib import Path
from typing import Any

from great_expectations.render.view import DefaultJinjaPageView
from jinja2 import ChoiceLoader, FileSystemLoader, pass_context

FOLDER = "data_docs"
SITE_NAME = "local_site"
_VIEW = {"module_name": __name__, "class_name": "OfflineView"}
SITE = {
    "class_name": "SiteBuilder",
    "show_how_to_buttons": False,
    "store_backend": {
        "class_name": "TupleFilesystemStoreBackend",
        "base_directory": f"../{FOLDER}/",
    },
    "site_index_builder": {"class_name": "DefaultSiteIndexBuilder", "view": _VIEW},
    "site_section_builders": {
        "expectations": {"view": _VIEW},
        # By default, a run whose name holds "profiling" is left out.
        "validations": {"view": _VIEW, "run_name_filter": {"matches_regex": "."}},
        "profiling": "None",
    },
}


class OfflineView(DefaultJinjaPageView):
    """Prefers the templates beside this file, and shows names and descriptions as text."""

    def __init__(
        self, custom_styles_directory: str | None = None, custom_views_directory: str | None = None
    ) -> None:
        super().__init__(custom_styles_directory, custom_views_directory)
        own = FileSystemLoader(Path(__file__).with_name("templates"))
        self.env.loader = ChoiceLoader([own, *filter(None, [self.env.loader])])

    @pass_context
    def render_content_block(
        self, jinja_context: Any, content_block: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if isinstance(content_block, str):
            return html.escape(content_block)
        return super().render_content_block(jinja_context, content_block, *args, **kwargs)

    def render_string_template(self, template: Any) -> Any:
        if isinstance(template, dict):
            template = template | {"template": html.escape(template.get("template", ""), False)}
        return super().render_string_template(template)


def set_aside_earlier_site(folder: Path) -> None:
    """Earlier releases drew their own pages here. They move to `earlier/`, the marker last."""
    if (folder / "validations.json").exists():
        (folder / "earlier").mkdir(exist_ok=True)
        for name in ("index.html", "validations", "validations.json"):
            if (folder / name).exists() and not (folder / "earlier" / name).exists():
                (folder / name).rename(folder / "earlier" / name)
