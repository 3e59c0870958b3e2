"""The CPU time to come within 1% of the welded assembly's least known cost on its fine mesh, with
the coarse mesh and without. A run takes minutes, and one that has finished is not repeated."""

import argparse
import time
import tomllib
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks import records

TARGET, BUDGET = 1.01 * 8.21, 80


def run(meshes: str, seed: int) -> dict[str, Any]:
    import pplsbo_ppl as pb
    from models.welded_assembly import model

    stated = tomllib.loads(Path(model.__file__).with_name("two_meshes.toml").read_text())
    variables, costs = stated["variables"], stated["variables"].pop("mesh")["fidelity"]
    variables |= {"mesh": pb.Fidelity(costs)} if meshes == "both" else {}
    seconds: dict[str, list[float]] = {mesh: [] for mesh in costs}

    def simulate(params: dict[str, Any]) -> dict[str, float]:
        params, began = {"mesh": "fine"} | params, time.process_time()
        outputs = model.evaluate(params)
        seconds[params["mesh"]].append(time.process_time() - began)
        return outputs

    study = pb.Study(pb.Problem(variables, "cost", stated["constraints"]), seed=seed)
    started = time.process_time()
    study.optimize(simulate, BUDGET, target=TARGET)
    return {
        "meshes": meshes,
        "seed": seed,
        **{mesh: len(own) for mesh, own in seconds.items()},
        **{f"{mesh}_seconds": round(sum(own), 1) for mesh, own in seconds.items()},
        "cpu_seconds": round(time.process_time() - started, 1),
        "cost": study.best and round(study.best.outputs["cost"], 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.welded_meshes", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    name = "fidelity/welded"
    for seed, meshes in product(range(parser.parse_args().seeds), ("both", "fine")):
        if (meshes, seed) not in [(r["meshes"], r["seed"]) for r in records.load(name)]:
            records.append(name, run(meshes, seed))
    print(*records.load(name), sep="\n")


if __name__ == "__main__":
    main()
