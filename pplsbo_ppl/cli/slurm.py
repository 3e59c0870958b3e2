"""`sbatch`, apart from the other commands so that each waiting job costs little memory."""

from argparse import Namespace

from pplsbo_ppl.run.slurm import wrapper


def sbatch(arguments: Namespace) -> int:
    return wrapper.sbatch(arguments.arguments)
