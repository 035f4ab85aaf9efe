"""What users get back: a run's findings, with the views of them and the ways to keep them."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .afterwards import Solver
from .control.plan import Plan
from .control.record import Record
from .errors import SamplingWarning, StoreError
from .results.evidence import Evidence, log_evidence, refuse_without_evidence
from .results.findings import Findings
from .store.copying import add_evidence, files_of_draws, plan_of, save_copy
from .store.reader import as_path, read_part
from .store.temporary import TemporaryFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Findings):
    """What a run found: the estimate, its error bars, the draws and the diagnostics.

    You get one from `sample`, `Run.result` or `open_run`. Print it for a summary. Its draws stay on
    disk until they are first asked for. A result can be pickled, and then takes its draws along.

    Examples
    --------
    The examples of the methods below go on from this one.

    >>> x, y = np.array([1.0, 2.0, 3.0]), [2.1, 3.9, 6.0]
    >>> prior = {"slope": stats.norm(0, 10)}
    >>> problem = ml.InverseProblem(lambda p: p["slope"] * x, prior, y, noise_std=0.1)
    >>> result = ml.sample(problem, tolerance=0.002)
    >>> round(result.mean.sel(parameter="slope").item(), 1)
    2.0
    >>> result.posterior["theta"].dims
    ('chain', 'draw', 'parameter')
    """

    def __init__(
        self,
        record: Record,
        path: Path,
        temporary: TemporaryFolder | None = None,
        plan: Plan | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(record, path, temporary)
        self._plan, self._solver = plan, solver

    @property
    def log_evidence(self) -> Evidence:
        """The logarithm of the data's probability under the finest model, with its standard error.

        The first reading takes some more solves, of the coarsest level if that can serve. The
        value is then kept, in the store too.

        Returns
        -------
        Evidence
            A named pair `(value, stderr)`. The error is infinite if too few draws bear on it.

        Raises
        ------
        ValueError
            If the finest level lacks a prior and a normalised likelihood, as a `Density` does. Also
            if the value is not yet known and the result has no models, as after `open_run`.

        Examples
        --------
        >>> value, error = result.log_evidence
        >>> abs(value + 2.758) < 5 * error  # the closed form for this linear model is -2.758
        True
        """
        record = self._record
        if record.present_evidence is None:
            record.evidence = (*self._evidence(), record.steps)
            if self._temporary is None:
                with contextlib.suppress(StoreError):  # it is gone, or another run has it
                    add_evidence(self._path, record)
        assert record.evidence is not None
        found = Evidence(*record.evidence[:2])
        if any(term.stuck or term.hopeless for term in self._estimate.terms):
            return found._replace(stderr=math.inf)
        if found.stderr == math.inf:
            message = "The evidence has no error bar, as too few draws bear on it: sample more"
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return found

    def _evidence(self) -> Evidence:
        plan = self._plan or (None if self._temporary else read_part(self._path, "plan"))
        refuse_without_evidence(self._record, plan.traits if plan else [])
        if plan is None or self._solver is None:
            raise ValueError(
                "The evidence takes some more solves, and this result has no models. Read "
                "log_evidence before a result is saved or pickled, or get it from its store by "
                "ml.sample(..., store=path, resume=True).log_evidence, with the run's arguments"
            )
        solve = partial(self._solver, self._record, plan)
        return log_evidence(self._folder(), self._record, plan.traits, solve)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a new store, which `open_run` opens and `resume=True` goes on from.

        Parameters
        ----------
        path : path
            A folder that does not exist yet.

        Raises
        ------
        StoreError
            If the path is taken or cannot be written, or if the store behind this result has been
            removed or written to since.

        Examples
        --------
        >>> result.save("slope.zarr")
        >>> ml.open_run("slope.zarr").mean.item() == result.mean.item()
        True
        """
        target, source = as_path(path), self._folder()
        if not source.exists():
            raise StoreError(f"The draws in {source} are gone, so this result cannot be saved")
        plan = self._own_plan()
        if plan is None:
            raise StoreError(
                f"A run has written to {self.store} since: open it again, and save that"
            )
        save_copy(
            source, target, self._record, plan, self._estimate if self._record.labels else None
        )

    def _own_plan(self) -> Plan | None:
        if self._plan is None and self._temporary is None and self._path.exists():
            self._plan = plan_of(self._path, self._record)
        return self._plan

    def __getstate__(self) -> dict[str, Any]:
        folder = self._folder()
        files = {file.as_posix(): (folder / file).read_bytes() for file in files_of_draws(folder)}
        state: dict[str, Any] = {"record": self._record, "plan": self._own_plan(), "files": files}
        state |= {"store": self.store, "solver": None, "posterior": None}
        if folder.exists():
            files["zarr.json"] = (folder / "zarr.json").read_bytes()
        else:  # the store was removed, perhaps after the draws were read
            state["posterior"] = vars(self).get("posterior")
        with contextlib.suppress(ValueError):  # the models go along only for the evidence
            if self._solver and self._plan and self._record.present_evidence is None:
                refuse_without_evidence(self._record, self._plan.traits)
                state["solver"] = self._solver.travelling()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        folder = TemporaryFolder()
        for name, content in state["files"].items():
            (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
            (folder.path / name).write_bytes(content)
        Result.__init__(self, state["record"], folder.path, folder, state["plan"], state["solver"])
        self._store = state["store"]
        if not state["files"]:
            folder.path.rmdir()
        if state["posterior"] is not None:
            self.posterior = state["posterior"]

    def to_arviz(self) -> Any:
        """Hand the finest level's draws to ArviZ.

        For an `InverseProblem` this adds the data, simulated data and each datum's log likelihood,
        which `az.loo` and `az.plot_ppc` need. The draws are then thinned to 20,000 at most, or to
        fewer where there are thousands of data.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            Whichever the installed ArviZ works with. Each name of a dict prior is a variable.

        Raises
        ------
        ImportError
            If ArviZ is not installed.
        ValueError
            If the finest level has no draws yet.

        Examples
        --------
        >>> result.to_arviz().posterior["slope"].dims
        ('chain', 'draw')
        """
        from .results.to_arviz import to_arviz

        return to_arviz(self)

    def plot(self, kind: str = "estimate", **options: Any) -> Figure:
        """Draw a picture of the result.

        Parameters
        ----------
        kind : str, default "estimate"
            What to show:

            - "estimate": the mean of the QoI, with its error;
            - "pairs": a corner plot of the parameters;
            - "fit": the data against the model's predictions;
            - "traces": the chains, step by step;
            - "marginals": each parameter's histogram on each level;
            - "corrections": coarse offers, and where the fine chain stood;
            - "levels": each level's variance, mean, cost and samples;
            - "timeline": what each worker did when.
        **options
            The options of that kind, such as `parameters=["slope"]`. The manual's page on plots
            lists them.

        Returns
        -------
        matplotlib.figure.Figure
            Save it, or make it the value of a notebook's cell: pyplot does not manage it. If the
            run has nothing of that kind to show, the figure says why.

        Raises
        ------
        ValueError, TypeError
            If the kind or an option is unknown, or an option's value cannot be used.

        Examples
        --------
        >>> result.plot("fit").savefig("fit.png")
        """
        from .views.plots.kinds import plot

        return plot(self, kind, **options)

    def __repr__(self) -> str:
        from .views.text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .views.report.page import result_html

        return result_html(self)
