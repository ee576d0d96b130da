"""What a checkpoint keeps of a host function, whose calls are too dear to spend on probes."""

import jax
import numpy as np

from jaxde.many_runs.hosted import returned
from jaxde.many_runs.hosted.simulator import Simulator
from jaxde.many_runs.plan import Form
from jaxde.many_runs.saved import Rows
from jaxde.one_run.engine import Engine

_AGREEMENT = 1e-6  # a solver on other threads or another machine need not give the same last digits


class HostRecognition:
    code: dict[str, str] | None = None

    def __init__(self, simulator: Simulator, engine: Engine, is_noisy: bool) -> None:
        self._simulator, self._engine, self._is_noisy = simulator, engine, is_noisy

    def arrays(self) -> dict[str, np.ndarray]:
        lattices, dim = enumerate(self._simulator.lattices), self._engine.task.dim
        return {f"visited.{run}": np.reshape(list(lattice.visited), (-1, dim)) for run, lattice in lattices}

    def read(self, arrays: dict[str, np.ndarray], records: Rows) -> None:
        """The points of a batch that never finished do not count as visited."""
        if lattices := self._simulator.lattices:
            for run, count in zip(records.numbers, records.tree.nfev, strict=True):
                lattices[run].visited = dict.fromkeys(map(tuple, arrays[f"visited.{run}"][:count].tolist()))

    def accepts(self, code: dict[str, str] | None, rows: Rows) -> bool:
        """By one call at a best point; or at each run's, as that also brings back its `aux`."""
        simulator, found = self._simulator, rows.at(np.isfinite(rows.tree.best.f))
        found = found if simulator.has_aux else found.at(slice(0 if self._is_noisy else 1))
        if not len(found.numbers):
            return True
        form, simulator.form = simulator.form or Form(), None
        table, aux = simulator.evaluate(
            found.tree.x, np.zeros((len(found.numbers), 2), np.uint32) if self._is_noisy else None
        )
        simulator.best = dict(zip(found.numbers.tolist(), zip(found.tree.x, aux, strict=True), strict=True))
        is_alike, simulator.form = simulator.form == form, form
        if self._is_noisy or not is_alike:
            return self._is_noisy
        values = returned.as_value(table.astype(self._engine.task.value_type), form)  # type: ignore[arg-type]
        pairs = zip(jax.tree.leaves(self._engine.fitness(values)), jax.tree.leaves(found.tree.best), strict=True)
        return all(np.allclose(now, stored, _AGREEMENT, 0) for now, stored in pairs)
