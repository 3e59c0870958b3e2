"""`pplsbo sbatch` against stand-ins, for what a small real SLURM cannot be made to do."""

import os

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.slurm import wrapper
from tests.cli.support import pplsbo, write_study
from tests.run.support import lines, make_study, states

FORGOTTEN = "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1"


def shows(*states, code="0:0"):
    record = f"echo JobId=41 JobName=job.sh; echo '   JobState={{}} Reason=None ExitCode={code}'"
    return "; ".join(map(record.format, states))


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    def stand_in(**bodies):
        usual = {
            "sbatch": "echo 41",
            "squeue": "",
            "scancel": "",
            "sacct": "exit 1",
            "scontrol": "",
        }
        for name, body in (usual | bodies).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(wrapper, "_pauses", lambda: iter([0.001] * 10))
    monkeypatch.chdir(tmp_path)
    return stand_in


@pytest.mark.parametrize(
    ("scontrol", "code"),
    [
        (shows("COMPLETED"), 0),
        (shows("FAILED", code="4:0"), 4),
        (shows("FAILED", code="0:53"), 75),
        *((shows(state), 255) for state in ("FAILED", "TIMEOUT", "OUT_OF_MEMORY")),
        *((shows(state), 75) for state in ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL")),
        (shows("COMPLETED", "CANCELLED"), 75),
        (shows("TIMEOUT", "COMPLETED"), 255),
        (FORGOTTEN, 75),
    ],
)
def test_only_a_completed_job_succeeds(stand_in, scontrol, code):
    stand_in(scontrol=scontrol)
    assert "SLURM job 41" in pplsbo("sbatch", "job.sh", code=code).err.splitlines()[-1]


@pytest.mark.parametrize(("row", "code"), [("COMPLETED|0:0", 0), ("CANCELLED by 1000|0:0", 75)])
def test_accounting_knows_a_job_that_the_controller_has_forgotten(stand_in, row, code):
    stand_in(scontrol=FORGOTTEN, sacct=f"echo '{row}'")
    assert f"ended as {row[:9]}" in pplsbo("sbatch", "job.sh", code=code).err


def test_a_job_is_awaited_while_the_controller_is_away(stand_in, tmp_path):
    away = "[ -e back ] || { touch back; echo Unable to contact slurm controller >&2; exit 1; }"
    stand_in(sbatch="echo '41;east'", scontrol=f'echo "$1" >> asked; {away}; {shows("COMPLETED")}')
    assert "does not answer" in pplsbo("sbatch", "job.sh").err
    assert lines(tmp_path / "asked") == ["--clusters=east"] * 2


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("Unable to contact slurm controller (connect failure)", 75),
        ("Socket timed out on send/recv operation", 75),
        ("QOSMaxSubmitJobPerUserLimit", 75),
        ("Invalid account or account/partition combination specified", 78),
        (
            "QOSMaxWallDurationPerJobLimit (job submit limit, size and/or time limits)",
            78,
        ),
    ],
)
def test_only_a_passing_refusal_is_tried_again(stand_in, message, code):
    stand_in(sbatch=f"echo 'sbatch: error: {message}' >&2; exit 1")
    assert message[:20] in pplsbo("sbatch", "job.sh", code=code).err


def waits(reason, partitions="a"):
    record = f"JobState=PENDING Reason={reason} Partition={partitions} ExitCode=0:0"
    return f"echo JobId=41; echo '   {record}'"


def then_completes(reason, polls, partitions="a"):
    count = f'echo >> polls; [ "$(wc -l < polls)" -le {polls} ]'
    return f"if {count}; then {waits(reason, partitions)}; else {shows('COMPLETED')}; fi"


NEVER = """AccountNotAllowed AssocMaxCpuMinutesPerJobLimit AssocMaxGRESPerNode AssocMaxMemPerJob
AssocMaxWallDurationPerJobLimit BadConstraints DependencyNeverSatisfied InvalidAccount InvalidQOS
MaxMemPerLimit PartitionConfig PartitionNodeLimit PartitionTimeLimit QOSMaxCpuPerNode
QOSMaxMemoryPerNode QOSMaxNodePerJobLimit QOSMinCpuNotSatisfied QOSMinGRES QOSNotAllowed
ReservationDeleted"""
QUOTAS = """AssocGrpCPUMinutesLimit AssocGrpWallLimit QOSGrpBillingMinutes QOSMaxCpuPerUserLimit
QOSMaxGRESPerUser QOSMaxNodePerUserLimit"""
PASSING = """AssocGrpCpuLimit AssocGrpCPURunMinutesLimit AssocMaxJobsLimit BeginTime Constraints
Dependency JobArrayTaskLimit JobHeldAdmin JobHeldUser Licenses MaxNodePerAccount PartitionDown
Priority QOSGrpGRESRunMinutes ReqNodeNotAvail,_UnavailableNodes:n1 Reservation Resources"""


@pytest.mark.parametrize(
    ("reason", "code"),
    [
        *((reason, 78) for reason in (NEVER + " " + QUOTAS).split()),
        *((reason, 75) for reason in ("JobHoldMaxRequeue", "launch_failed_requeued_held")),
    ],
)
def test_a_job_that_would_wait_for_ever_is_cancelled(stand_in, monkeypatch, tmp_path, reason, code):
    monkeypatch.setattr(wrapper, "_QUOTA_PATIENCE", 0.003)
    stand_in(scontrol=waits(reason), scancel='echo "$1" > cancelled')
    assert reason in pplsbo("sbatch", "job.sh", code=code).err.splitlines()[-1]
    assert lines(tmp_path / "cancelled") == ["41"]


@pytest.mark.parametrize(
    ("reason", "running", "partitions"),
    [
        *((reason, "", "a") for reason in PASSING.split()),
        *((reason, "echo 40", "a") for reason in QUOTAS.split()),
        ("PartitionConfig", "", "a,b"),
    ],
)
def test_a_job_that_may_yet_start_is_awaited(stand_in, monkeypatch, reason, running, partitions):
    monkeypatch.setattr(wrapper, "_QUOTA_PATIENCE", 0.001)
    stand_in(scontrol=then_completes(reason, 2, partitions), squeue=running)
    assert f"is PENDING ({reason})" in pplsbo("sbatch", "job.sh").err


def test_a_job_that_slurm_found_unable_to_start_is_not_the_designs_fault(stand_in):
    stand_in(scontrol=shows("FAILED", code="1:0").replace("None", "BadConstraints"))
    assert "can never start" in pplsbo("sbatch", "job.sh", code=78).err


def test_a_quota_gets_time_to_clear(stand_in):
    stand_in(scontrol=then_completes("QOSMaxCpuPerUserLimit", 3))
    assert "ended as COMPLETED" in pplsbo("sbatch", "job.sh").err


def test_arguments_reach_sbatch_as_they_are(stand_in, tmp_path):
    stand_in(sbatch='printf "%s\\n" "$@" > given; echo 41', scontrol=shows("COMPLETED"))
    pplsbo("sbatch", "--mem=1G", "job.sh", "--", "$(id);", "--help")
    assert lines(tmp_path / "given")[2:] == ["--mem=1G", "job.sh", "--", "$(id);", "--help"]


def test_without_slurm_the_run_stops(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    study = make_study(tmp_path)
    with pytest.raises(ValueError, match="sbatch is not on PATH"):
        study.optimize(pb.Command(["pplsbo", "sbatch", "job.sh"]), budget=3)
    assert states(study) == ["pending"]


def test_a_job_out_of_time_fails_under_dakotas_conventions_too(stand_in, tmp_path):
    stand_in(sbatch="echo 99 > results.out; echo 41", scontrol=shows("TIMEOUT"))
    options = {"format": "dakota", "responses": ["f"], "conventions": "dakota"}
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(["pplsbo", "sbatch", "job.sh"], **options), budget=1)
    assert "ended as TIMEOUT" in study.trials[0].error


def test_check_warns_of_a_bare_sbatch(tmp_path):
    study = write_study(tmp_path)
    study.write_text(study.read_text().replace('"python3", "-S"', '"sbatch", "--wait"'))
    assert '"pplsbo", "sbatch"' in pplsbo("check", study, "--no-simulate").err
