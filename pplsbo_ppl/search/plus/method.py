from dataclasses import dataclass

import numpy as np

from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.plus.ascent import CANDIDATES, LANES, Lanes, Target, climb
from pplsbo_ppl.search.seam import History, Proposal, State
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.warped.directions import Directions, find_directions
from pplsbo_ppl.surrogate.warped.kernel import layout_of, RELEVANCE
from pplsbo_ppl.surrogate.warped.posterior import additive_blocks, condition
from pplsbo_ppl.surrogate.warped.training import fit_hyperparameters, output_warp
from pplsbo_ppl.surrogate.warped.warps import Span

C = dict(k=3, refit=0.1, cold=10, steps=50, r0=0.4, rmax=0.5, fails=3, free=3, esc=1e-3, escevery=2, infl=9.0, xi=0.0, tau=0.0, sub=1, shape=0.0, rmin=0.01, grow=2.0, oinf=1.0, cinf=1.0, einfc=1.0, wy=0)


@dataclass(frozen=True)
class PPLSPlus:
    settings: Settings

    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        rng = np.random.default_rng(key)
        X = history.designs
        n, d = X.shape
        span = Span.of(history.outputs)
        unit = span.apply(history.outputs)
        m = unit.shape[1]
        turn = int(state.get("turn", 0))
        k = min(C["k"], d)
        warm = state.get("hyper")
        if "basis" in state and n < state["rows"] * (1 + C["refit"]):
            directions = Directions(state["basis"], state["held_out"], state["rows"])
        else:
            directions = find_directions(X, output_warp(unit, warm).apply(unit) if C["wy"] and warm is not None else unit, k, self.settings.inference, key)
        allx = np.concat([X, history.failed, history.pending])
        gram = additive_blocks(allx, allx)
        hyper = np.array([fit_hyperparameters(X, gram[:n, :n], unit[:, j], directions, None if warm is None else warm[j], (turn + j) % C["cold"] == 0) for j in range(m)])
        warp = output_warp(unit, hyper)
        targets = warp.apply(unit)
        posterior = condition(hyper, directions.basis, allx, gram, targets)
        lower, upper = warp.apply(span.apply(history.lower)), warp.apply(span.apply(history.upper))
        fitted = targets[:, 0] - posterior.noise[0] * (posterior.whitened[0] @ posterior.whitener[0])[:n]
        feasible = history.feasible
        violation = np.maximum(np.maximum(lower - targets, targets - upper), 0).sum(axis=1)
        order = np.lexsort([fitted, violation, ~feasible])
        lead = order[0]
        best = fitted[lead] if feasible[lead] else np.inf
        centre = X[lead].clip(0, 1)
        radius, fails = float(state.get("radius", C["r0"])), int(state.get("fails", 0))
        kind = int(state.get("kind", -1))
        if kind == 0:
            if lead == n - 1:
                radius, fails = min(C["grow"] * radius, C["rmax"]), 0
            elif (fails := fails + 1) >= C["fails"]:
                radius, fails = max(radius / 2, C["rmin"]), 0
        stalled = bool(state.get("stalled", False))
        kind = 2 if stalled and turn % C["escevery"] == 0 else 1 if turn % C["free"] == C["free"] - 1 else 0
        rel = np.exp(hyper[:, RELEVANCE : RELEVANCE + d]).max(axis=0)
        rel /= np.exp(np.log(rel).mean())
        reach = 1.0 if kind else radius * rel ** -C["shape"]
        lo, hi = np.tile(np.maximum(centre - reach, 0), (LANES, 1)), np.tile(np.minimum(centre + reach, 1), (LANES, 1))
        cand = np.empty((LANES, CANDIDATES, d))
        size = (CANDIDATES, d)
        scale = lambda a, b: 10 ** rng.uniform(a, b, (CANDIDATES, 1))
        metric = np.tile(np.eye(d), (LANES, 1, 1))
        W = directions.basis
        if k and C["sub"]:
            cand[0] = centre + scale(-2, 0) * rng.normal(size=(CANDIDATES, k)) @ W.T * np.sqrt(d / k) * 0.5
            lo[0], hi[0] = (0, 1) if C["sub"] != 3 else (lo[0], hi[0])
            if C["sub"] >= 2:
                metric[0] = W @ W.T
        else:
            cand[0] = centre + scale(-2, 0) * rng.normal(size=size) * 0.5
            lo[0], hi[0] = 0, 1
        cand[1] = centre + scale(-3, -1) * rng.normal(size=size)
        chosen = rng.random(size) < scale(0, 0.7) * rel / rel.sum()
        cand[2] = np.where(chosen, rng.uniform(lo[2], hi[2], size), centre)
        if kind:
            cand[3] = X[order[rng.integers(0, max(n // 2, 1), CANDIDATES)]]
            chosen = rng.random(size) < scale(0, 1.3) * rel / rel.sum()
            cand[3] = np.where(chosen, rng.random(size), cand[3])
        else:
            cand[3] = centre + scale(-1, 0) * reach * rng.normal(size=size) * 0.5
        cand = cand.clip(lo[:, None], hi[:, None])
        criterion = Criterion.of(self.settings.acquisition, k, turn)
        inflation = np.r_[C["oinf"], np.full(m - 1, C["cinf"])]
        if kind == 2:
            inflation = np.r_[C["infl"], np.full(m - 1, C["einfc"])]
            criterion = criterion._replace(xi=float(C["xi"]))
        target = Target(posterior.padded(), criterion, np.array(best), lower, upper, inflation, np.zeros(m))
        peaks = climb(target, Lanes(cand, lo, hi, metric, np.zeros((LANES, 0, d)), np.zeros((LANES, 0))), C["steps"])
        values = peaks.values.copy()
        if k and C["sub"] >= 2 and kind != 2:
            values[0] += C["tau"]
        rank = np.argsort(-values)
        if kind != 2 and np.isfinite(best):
            stalled = np.exp(peaks.values.max()) / warp.slope(unit[lead])[0] < C["esc"] * unit[:, 0].std()
        design = region.first_new(peaks.designs[rank], history.taken, rng)
        state = dict(directions._asdict(), hyper=hyper, turn=np.array(turn + 1), radius=np.array(radius), fails=np.array(fails), kind=np.array(kind), stalled=np.array(stalled))
        return Proposal(design, state, {"kind": kind, "lane": int(rank[0]), "radius": radius, "log_acquisition": float(peaks.values[rank[0]])})
