"""Showing how far a job has come: as a bar to someone who watches, and as plain lines in a log."""

import sys
import time

from tqdm import tqdm as terminal_bar
from tqdm.auto import tqdm

_FIRST_PAUSE, _LONGEST_PAUSE = 2, 60  # seconds between lines


class Progress:
    def __init__(self, total: float, unit: str, is_shown: bool) -> None:
        self._total, self._unit, self.is_shown = total, unit, is_shown
        is_watched = is_shown and (sys.stderr.isatty() or tqdm.status_printer is not terminal_bar.status_printer)
        self._bar = tqdm(total=total, unit=f" {unit}", unit_scale=total > 1000) if is_watched else None
        self._began, self._next_line, self._line = time.monotonic(), float(_FIRST_PAUSE), ""

    def show(self, done: float, remark: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self.is_shown:
            seconds = time.monotonic() - self._began
            count = f"{done / self._total:.0%}: {done:,.0f} of {self._total:,.0f} {self._unit} after {seconds:.0f} s"
            self._line = ", ".join(filter(None, [count, remark]))
            if seconds >= self._next_line:
                self._next_line = seconds + min(seconds, _LONGEST_PAUSE)
                self._print()

    def _print(self) -> None:
        if self._line:
            print(self._line, file=sys.stderr, flush=True)
        self._line = ""

    def close(self) -> None:
        self._print()
        if self._bar is not None:
            self._bar.close()
