"""A progress bar. Needs the `progress` extra."""

from typing import Any

from tqdm.auto import tqdm

from ._problem.solution import Progress

__all__ = ["ProgressBar"]


class ProgressBar:
    """A `callback` for `solve`, `path` or a selection: counts iterations and shows the gap.

    Keywords go to tqdm.

    Example:
        >>> from jdspg.progress import ProgressBar
        >>> with ProgressBar(desc="path") as bar:
        ...     solutions = jdspg.path([[1.0, 0.5], [0.5, 1.0]], [0.3, 0.1], callback=bar)
    """

    def __init__(self, **tqdm_keywords: Any) -> None:
        self._bar = tqdm(**tqdm_keywords)
        self._solves = 0
        self._last: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        if progress is self._last or not progress.iteration:
            return self._bar.refresh()
        self._last = progress
        self._solves += int(progress.iteration == 1)
        self._bar.set_postfix_str(f"solve {self._solves}, gap {progress.gap:.1e}", refresh=False)
        self._bar.update()

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Finish the bar; leaving a `with` block does this."""
        self._bar.close()
