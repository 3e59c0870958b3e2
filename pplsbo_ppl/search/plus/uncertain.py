"""One proposal where some inputs are uncertain: a design, and the scores, case and level to try.

A local step solves the designer's problem on the surrogate, within move limits round the last
solution. It simulates the new one where the surrogate's error costs most, which is usually at the
worst point of a limit. Other steps look for a better basin, and for a way to fail that was missed.

d: columns of the designer's cube    k: scores    s: slots, each of which follows one solution
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pplsbo_ppl.numerics.arrays import reflected, without_gaps
from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.quantities.edges import BESIDE, untested_failures
from pplsbo_ppl.quantities.estimator import Estimator
from pplsbo_ppl.quantities.outputs import modelled
from pplsbo_ppl.quantities.programme import BackOff
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.quantities.reliable import Solved, Solver, Subproblem, blends, box_round
from pplsbo_ppl.quantities.statistics import Moment, Quantile
from pplsbo_ppl.quantities.tails import FURTHEST, directions
from pplsbo_ppl.search.methods import Proposal
from pplsbo_ppl.search.plus.claims import Claims
from pplsbo_ppl.search.plus.contexts import Schedule
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.model import Model

_FIRST_RADIUS, _NARROWEST, _WIDEST = 0.3, 0.05, 0.5  # of the move limits
_CYCLE = 5  # proposals, of which the last is global; once settled, every other one is
_SETTLED = 3e-4  # the surrogate's error, as a share of the objective's spread
# A step is optimistic about the limits too, or it would hardly leave the designs that it knows.
_LOCAL = BackOff(-0.5, -1.0)
_GLOBAL = BackOff(-2.0, -1.5)
_COMPARING = BackOff(1.0, 1.0)  # the basin that a global step found with the present one
_POOL = 24  # designs that a global step may start from
_ELSEWHERE = 0.15  # how far it must go
_LEAST_SHAKE, _MOST_SHAKE = 0.02, 0.1  # of a design, so that its slopes are learnt
_PLAIN_SHARE = 0.25  # of its stake that a plain output keeps, since any simulation informs it


class _State(NamedTuple):
    centres: np.ndarray  # (s, d) the last solutions
    moves: np.ndarray  # (s, d) that led to them
    radii: np.ndarray  # (s,) 0 for a slot with no solution yet
    rival: np.ndarray  # (d,) the last global step's design,
    rival_slot: int = -1  # the slot that it may take over,
    rival_row: int = -1  # and the id of the last row before it
    proposals: int = 0
    is_settled: bool = False


class _Simulation(NamedTuple):
    kind: str
    design: np.ndarray  # (d,)
    scores: np.ndarray  # (k,)
    case: int = 0


def propose(
    settings: Settings, data: Observations, region: Region, state: State, key: int, budget: float
) -> Proposal:
    claims = Claims(data, state)
    claims.check()
    data = data.thinned()
    with one_thread(len(data)):
        rng = np.random.default_rng(key)
        model = Model(settings.model, incremental=True)
        rows = modelled(data, for_search=True)
        fitted, saved = model.fit(rows, state, int(rng.integers(2**31)))
        search = _Search(Estimator(fitted, data, for_search=True), region, state, rng)
        if twin := claims.twin(search.estimator, rng):
            chosen = _Simulation("twin", *twin)
        else:
            chosen = search.retry() or search.step()
        schedule, level = Schedule(data, state, budget, settings.tuning), data.target
        if data.target and chosen.kind not in ("twin", "retry"):
            level = search.level_for(chosen, schedule)
    saved = {**state, **saved, **flatten(search.state, "uncertain"), **schedule.after(level)}
    saved |= claims.after(chosen.design, chosen.scores, chosen.case, level)
    notes = {"step": chosen.kind, "latent_dim": fitted.latent_dim, "period": fitted.period}
    return Proposal(chosen.design, saved, notes, level, chosen.case, chosen.scores)


class _Search:
    def __init__(
        self, estimator: Estimator, region: Region, saved: State, rng: np.random.Generator
    ) -> None:
        self.estimator, self.region, self.rng = estimator, region, rng
        self.space, self.data, count = estimator.space, estimator.data, estimator.goals.count
        self.weights = np.r_[np.eye(count), blends(count, {2: 6, 3: 3}.get(count, 2))]
        slots = np.zeros((len(self.weights), region.dim))
        blank = _State(slots, slots, slots[:, 0], slots[0])
        self.state: _State = restore(blank, "uncertain", saved)

    def step(self) -> _Simulation:
        state, turn = self.state, self.state.proposals
        self.state = state._replace(proposals=turn + 1)
        cycle = 2 if state.is_settled else _CYCLE
        is_global = turn % cycle == cycle - 1
        slot = (turn - turn // _CYCLE) % len(self.weights)
        solver = self._solver(slot)
        solved, move = self._advance(solver, slot)
        if is_global:
            found = self._elsewhere(solver, solved, slot) if turn // cycle % 2 == 0 else None
            if found := found or self._probe(solved):
                return self._allowed(found)
        design = solved.design
        if turn % 3 == 2 or len(self.data.pending):
            size = np.clip(np.abs(move).max(), _LEAST_SHAKE, _MOST_SHAKE)
            design = self._shaken(design, size)
        return self._allowed(_Simulation("local", design, *self._least_sure(solved)))

    def retry(self) -> _Simulation | None:
        """Return a failure again, all but unchanged, to learn whether it was by chance."""
        failures = untested_failures(self.data)
        for point, case in zip(failures.designs, failures.cases.tolist(), strict=True):
            design = self.space.nearest_designs(point[None])[0]
            scores = self.space.scores_of(point, design) * (1 - 1e-4) + 1e-5
            found = _Simulation("retry", design, scores, case)
            is_same = case >= 0 and np.abs(self._point(found) - point).max() < BESIDE / 2
            if is_same and self.region.allows(design[None])[0]:
                return found
        return None

    def level_for(self, chosen: _Simulation, schedule: Schedule) -> int:
        """Choose the level of fidelity, as if each modelled entry were an objective."""
        posterior = self.estimator.fitted.condition(self.data.pending)
        goals = Goals.standard(self.data.goals.outputs)
        goals = replace(goals, upper=np.full(len(goals.upper), np.inf))  # so that every one counts
        rows = self.data.with_goals(goals, without_gaps(self.data.outputs))
        quantities = Quantities(posterior, rows)
        quantities.count = len(goals.outputs)
        return schedule.choose(quantities, self._point(chosen)[None])

    def _solver(self, slot: int) -> Solver:
        """Return a slot's solver. The first follow the front's ends, and the others wander."""
        count, weights = self.estimator.goals.count, self.weights[slot]
        if count == 1:
            return Solver(self.estimator, self.rng)
        if slot >= count:
            weights = 0.85 * weights + 0.15 * self.rng.dirichlet(np.ones(count))
        return Solver(self.estimator, self.rng, Subproblem(weights, self.state.centres[:count]))

    def _advance(self, solver: Solver, slot: int) -> tuple[Solved, np.ndarray]:
        """Solve within the slot's move limits, which shrink when the solution turns back."""
        state, count = self.state, self.estimator.goals.count
        centre, radius = state.centres[slot], state.radii[slot]
        if not radius:
            is_end = slot < count
            centre = solver.starts(1)[0] if is_end else self.weights[slot] @ state.centres[:count]
            centre, radius = self.region.snap(centre), _FIRST_RADIUS
        if state.rival_slot == slot and (self.data.results.ids > state.rival_row).any():
            starts = state.rival, centre
            state = state._replace(rival_slot=-1)
            rival, own = (solver.solve(at, box_round(at, _ELSEWHERE), _COMPARING) for at in starts)
            if rival.solution.merit < own.solution.merit:
                centre, radius = rival.design, _ELSEWHERE
        solved = solver.solve(centre, box_round(centre, radius), _LOCAL)

        move = (solved.design - centre) * self.region.continuous
        if move @ state.moves[slot] < 0:
            radius *= 0.7
        elif np.abs(move).max() > 0.9 * radius:
            radius *= 1.5
        centres, moves, radii = (each.copy() for each in state[:3])
        centres[slot], moves[slot] = solved.design, move
        radii[slot] = np.clip(radius, _NARROWEST, _WIDEST)
        self.state = state._replace(centres=centres, moves=moves, radii=radii)
        return solved, move

    def _elsewhere(self, solver: Solver, here: Solved, slot: int) -> _Simulation | None:
        """Return a design far from the present one that could beat it, with some luck."""
        pool = self.region.snap(self.rng.random((_POOL, self.region.dim)))
        pool = pool[np.abs(pool - here.design).max(axis=1) > _ELSEWHERE]
        if not len(pool):
            return None
        judged = here.programme.judged(pool, _GLOBAL)
        start = min(judged, key=lambda each: each.level + each.excess).design
        found = solver.solve(start, box_round(start, _FIRST_RADIUS), _GLOBAL)
        is_far = np.abs(found.design - here.design).max() > _ELSEWHERE
        if not is_far or found.solution.merit >= here.solution.merit:
            return None
        latest = int(self.data.ids[-1])
        self.state = self.state._replace(rival=found.design, rival_slot=slot, rival_row=latest)
        return _Simulation("global", found.design, *self._least_sure(found))

    def _probe(self, solved: Solved) -> _Simulation | None:
        """Return the scores, far from every simulation, at which a limit most plausibly fails.

        A model is often too sure of what it has not seen, so distance counts besides its variance.
        """
        around = directions(self.space.dim)
        around = around @ np.linalg.qr(self.rng.normal(size=(self.space.dim,) * 2))[0]
        best, found = 0.0, None
        for column, part in enumerate(solved.anchor.parts):
            if not isinstance(part, Quantile):
                continue
            tail, scores = part.tail, around * max(part.tail.index, 1.0)
            mean, variance, _ = self.estimator.margins(column, solved.design)(scores, False)
            points = self.space.points_of(solved.design, scores)
            gaps = cdist(points, self.data.designs).min(axis=1)
            room = max(tail.level(), 0.0) - mean / tail.scales
            sd = np.sqrt(variance) / tail.scales
            worth = gaps**2 * (sd / (room.clip(0) + 1 + sd)).max(axis=1)
            if worth.max() > best:
                best, own = worth.max(), scores[worth.argmax()]
                found = _Simulation("probe", solved.design, own, self._case(column, solved, own))
        return found

    def _least_sure(self, solved: Solved) -> tuple[np.ndarray, int]:
        """Return the scores and the case for an output that is drawn by what its error costs."""
        stakes = self._stakes(solved)
        self.state = self.state._replace(is_settled=bool(stakes.sum() < _SETTLED))
        column = int(self.rng.choice(len(stakes), p=stakes / stakes.sum()))
        part = solved.anchor.parts[column]
        if isinstance(part, Quantile):
            scores = self._on_the_edge(part, column, solved)
        elif isinstance(part, Moment):
            candidates = 1.5 * self.rng.normal(size=(32, self.space.dim))
            variance = self.estimator.margins(column, solved.design)(candidates, False).variance
            density = np.exp(-(candidates**2).sum(axis=1) / (2 * max(2, self.space.dim**0.5)))
            scores = candidates[(variance[:, 0] * density).argmax()]
        else:  # it does not depend on the uncertain inputs, and is wanted with no scatter
            scores = np.zeros(self.space.dim)
        return scores, self._case(column, solved, scores)

    def _stakes(self, solved: Solved) -> np.ndarray:
        """Return what each output's error may cost, on the objective's scale."""
        solution, pieces = solved.solution, solved.programme.pieces
        is_limit = ~pieces.is_objective
        prices = solution.multipliers.clip(max=10.0)
        usual = max(prices[is_limit].max(initial=0), 0.1)
        room = np.where(is_limit, -solution.mean, 0.0).clip(0)
        in_question = np.exp(-0.5 * (room / (2 * solution.sd + 1e-12)).clip(max=30) ** 2)
        weights = np.where(is_limit, np.maximum(prices, usual * in_question / 2), 1.0)

        outputs, columns = self.estimator.outputs, self.estimator.goals.columns
        errors = np.sqrt(solved.anchor.moments(solved.design[None]).variance[0])
        stakes = np.full(len(outputs), 1e-12)
        for piece, stake in zip(pieces.written, weights * solution.sd, strict=False):
            if own := [columns[name] for name in piece.expression.names if name in columns]:
                stakes[own] += stake * errors[own] / errors[own].sum()
        return stakes * [_PLAIN_SHARE if each.kind == "plain" else 1 for each in outputs]

    def _on_the_edge(self, part: Quantile, column: int, solved: Solved) -> np.ndarray:
        """Return one of the worst points, or a sample by its part in the error of the chance."""
        tail = part.tail
        level = tail.level()
        if self.estimator.outputs[column].kind == "probability":
            level = max(level, 0.0)
        odds = tail.undecided(level) + 1e-300
        scores = tail.scores[self.rng.choice(len(odds), p=odds / odds.sum())]
        worst = part.scores[np.linalg.norm(part.scores - scores, axis=1).argmin()]
        pair = np.array([worst, scores])
        variance = self.estimator.margins(column, solved.design)(pair, False).variance
        sd = (np.sqrt(variance) / tail.scales).max(axis=1)
        return worst if self.rng.random() < sd[0] / sd.sum() else scores

    def _case(self, column: int, solved: Solved, scores: np.ndarray) -> int:
        """Return the case of the least sure output, in the formula that may be the largest."""
        response, part = self.estimator.responses[column], solved.anchor.parts[column]
        if len(self.space.problem.cases) == 1:
            return 0
        mean, variance, _ = self.estimator.margins(column, solved.design)(scores[None], False)
        scales = part.tail.scales if isinstance(part, Quantile) else 1.0
        luck = 1 + self.rng.exponential(size=mean.shape[1])
        place = int(((mean[0] + luck * np.sqrt(variance[0])) / scales).argmax())
        if place >= len(response.formulas):  # the edge of the simulator's failures in a case
            return place - len(response.formulas)
        point = self.space.points_of(solved.design, scores[None])
        is_read = np.isin(response.outputs, response.formulas[place].names)
        if not is_read.any():
            return 0
        return int(response.cases[(response.of_outputs(point).variance[0] * is_read).argmax()])

    def _allowed(self, chosen: _Simulation) -> _Simulation:
        """Keep to the known constraints, and away from simulations that have been sent out."""
        others = self.data.designs[self.data.cases == chosen.case]
        for size in 0.0, _LEAST_SHAKE, _MOST_SHAKE, 1.0:
            scores = chosen.scores + 10 * size * self.rng.normal(size=self.space.dim)
            design = self._shaken(chosen.design, size)
            design = self.region.first_new(design[None], design[None][:0], self.rng)
            found = chosen._replace(design=design, scores=scores.clip(-FURTHEST, FURTHEST))
            if np.abs(others - self._point(found)).max(axis=1).min(initial=1) > BESIDE:
                break
        return found

    def _shaken(self, design: np.ndarray, size: float) -> np.ndarray:
        moved = design + size * self.rng.normal(size=len(design)) * self.region.continuous
        return self.region.snap(reflected(moved))

    def _point(self, chosen: _Simulation) -> np.ndarray:
        point = self.space.points_of(chosen.design, chosen.scores[None])[0]
        return self.space.in_case(point, chosen.case)
