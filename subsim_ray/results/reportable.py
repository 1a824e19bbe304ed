"""What results and comparisons share: a verdict, a report, and a face in a notebook."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from subsim_ray.results.files import Where

if TYPE_CHECKING:
    from subsim_ray.results.verdict import Verdict


class Reportable:
    """A base class. What it offers is built on its subclasses, so that is imported late."""

    @property
    def verdict(self: Any) -> "Verdict":
        """Whether this result can be trusted, and what to do next."""
        from subsim_ray.results.verdict import verdict_of

        return verdict_of(self)

    def report(self: Any, path: Where | None = None, *, title: str | None = None) -> Path:
        """Write one self-contained HTML page, by default `report.html` in the run folder."""
        from subsim_ray.results.report import write_report

        return write_report(self, path, title)

    def _repr_html_(self: Any) -> str:
        return str(self.verdict.banner() + self.summary()._repr_html_())
