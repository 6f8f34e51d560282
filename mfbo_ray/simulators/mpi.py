"""MPI's launchers: keeping their ranks on the trial's node, and seeing that a rank was killed."""

import re
import secrets
import tempfile
from collections.abc import Mapping, Sequence

#: Ray has placed the trial, so a launcher must take this node's cores and not a scheduler's allocation, and
#: must not bind the ranks of all trials to the same first cores.
_ON_THIS_NODE = {
    # Open MPI 4 and 5
    **{f"{version}_MCA_{part}": "^slurm" for version in ("OMPI", "PRTE") for part in ("ras", "plm")},
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # MPICH
    "HYDRA_RMK": "user",
    "HYDRA_LAUNCHER": "fork",
    # Intel MPI
    "I_MPI_HYDRA_RMK": "user",
    "I_MPI_HYDRA_BOOTSTRAP": "fork",
    "I_MPI_PIN": "off",
}
#: Slurm itself sets these in a job, for launching through srun.
_FROM_SLURM = {
    "HYDRA_BOOTSTRAP": "slurm",
    "HYDRA_LAUNCHER_EXTRA_ARGS": "--external-launcher",
    "I_MPI_HYDRA_BOOTSTRAP": "slurm",
    "I_MPI_HYDRA_BOOTSTRAP_EXEC_EXTRA_ARGS": "--external-launcher",
}
_LAUNCHER = re.compile(r"(^|[\s/;&|(])(mpirun|mpiexec|srun)\b")
#: How MPICH, and Intel MPI, report the end of a rank.
_RANK_END = re.compile(r"EXIT STRING: .*\(signal (\d+)\)|KILLED BY SIGNAL: (\d+)|=\s+EXIT STATUS: ")
_KILLS = (9, 15)


def has_launcher(args: Sequence[str]) -> bool:
    return any(map(_LAUNCHER.search, args))


def on_this_node(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment, with what keeps ranks on this node. The user's own choices stay."""
    chosen = {name: value for name, value in environment.items() if _FROM_SLURM.get(name) != value}
    # Two launchers of Open MPI 4 that start or end together fail over the folder that they would share.
    home = chosen.get("OMPI_MCA_orte_tmpdir_base") or tempfile.gettempdir()
    return _ON_THIS_NODE | {"OMPI_MCA_orte_top_session_dir": f"{home}/ompi.{secrets.token_hex(6)}"} | chosen


def rank_kill(args: Sequence[str], code: int, log: str) -> int | None:
    """The signal, SIGKILL or SIGTERM, that has killed a rank of a command that failed under MPICH's launcher.

    That exits with the signal's bare number, as a solver may too, and tells the two apart in the `log`.
    """
    ends = [int(mpich or intel or 0) for mpich, intel in _RANK_END.findall(log)]
    if ends:
        return ends[0] if all(end in _KILLS for end in ends) else None
    # A shell's line may have sent the launcher's report elsewhere.
    return code if code in _KILLS and has_launcher(args[1:]) else None
