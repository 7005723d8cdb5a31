"""Real Slurm and Grid Engine installations on the virtual hosts of hosts.py.

In each class, `needs` lists the programs that must be installed, and `words` the arguments that make a study use that
batch system.
"""

import functools
import os
import shutil
from pathlib import Path

import studies
from hosts import LOCAL, NETWORK, SITE, Hosts

# Poll slowly, because each poll starts a process and the clusters need the cores.
wait_until = functools.partial(studies.wait_until, seconds=180, pause=0.5)

_SLURM_CONF = f"""
ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket={SITE}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=30
ReturnToService=2
KillWait=5
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
SlurmctldLogFile={LOCAL}/slurmctld.log
SlurmdLogFile={LOCAL}/slurmd.log
NodeName=node[1-3] CPUs=2 RealMemory=9000
PartitionName=open Nodes=ALL Default=YES State=UP
PartitionName=hidden Nodes=ALL Hidden=YES State=UP
"""


class Slurm(Hosts):
    """Virtual hosts that run Slurm, with a default partition and a hidden one."""

    needs = ("slurmctld", "slurmd", "sbatch", "munged")
    arguments = ("cluster=slurm", f"cluster.interface={NETWORK}")

    def __init__(self, folder, shares=True):
        super().__init__(folder, {"SLURM_CONF": SITE / "slurm.conf"}, shares)

    def start(self):
        (self.site / "slurm.conf").write_text(_SLURM_CONF)
        (self.site / "munge.key").touch(0o600)
        (self.site / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("pid", "log", "seed")]
        self.login.daemon("munged", "--force", f"--key-file={SITE}/munge.key", f"--socket={SITE}/munge.socket", *files)
        self.login.daemon("slurmctld")
        for node in self.nodes:
            node.daemon("slurmd")
        wait_until(lambda: list(self.node_states().values()) == ["idle"] * len(self.nodes))

    def node_states(self):
        listing = self.login.run("sinfo", "--noheader", "--Node", "--partition=open", "--format=%N %t", check=False)
        return dict(map(str.split, listing.stdout.splitlines()))

    def jobs(self, *options):
        """Return a mapping from the id of each job in the queue to its nodes."""
        lines = self.login.run("squeue", "--all", "--noheader", "--format=%i:%N", *options).stdout.split()
        return dict(line.split(":") for line in lines)


_SGE_ROOT = SITE / "sge"
_SGE_FILES = Path("/usr/share/gridengine")
_SGE_TOOLS = Path("/usr/lib/gridengine")
_BOOTSTRAP = f"""
admin_user none
default_domain none
ignore_fqdn true
spooling_method classic
spooling_lib libspoolc
spooling_params {_SGE_ROOT}/default/common;{_SGE_ROOT}/qmaster
binary_path /usr/sbin
qmaster_spool_dir {_SGE_ROOT}/qmaster
security_mode none
listener_threads 2
worker_threads 2
scheduler_threads 1
"""


def _with_values(text, **values):
    """Return the text of a Grid Engine file of `name value` lines, with the given values set."""
    lines = [line for line in text.replace("\\\n", "").splitlines() if line.split() and line.split()[0] not in values]
    return "\n".join([*lines, *(f"{name} {value}" for name, value in values.items())]) + "\n"


class GridEngine(Hosts):
    """Virtual hosts that run Grid Engine. The queue uses Grid Engine's default shell, csh."""

    needs = ("sge_qmaster", "sge_execd", "qsub")
    arguments = ("cluster=sge", f"cluster.interface={NETWORK}")

    def __init__(self, folder, shares=True):
        super().__init__(folder, {"SGE_ROOT": _SGE_ROOT, "SGE_CELL": "default"}, shares)

    def _configure(self, option, text, **values):
        (self.site / "object").write_text(_with_values(text, **values))
        self.login.run("qconf", option, SITE / "object")

    def _start_master(self):
        root = self.site / "sge"
        shutil.copytree("/var/lib/gridengine", root, symlinks=True, ignore=shutil.ignore_patterns("default"))
        common = root / "default" / "common"
        common.mkdir(parents=True)
        (root / "qmaster" / "job_scripts").mkdir(parents=True)
        (common / "bootstrap").write_text(_BOOTSTRAP)
        (common / "act_qmaster").write_text("login\n")
        defaults = (_SGE_FILES / "default-configuration").read_text()
        (root / "global").write_text(
            _with_values(defaults, execd_spool_dir="/run/spool", load_report_time="00:00:02", mailer="/bin/true")
        )
        spool = f"{_SGE_ROOT}/default/common;{_SGE_ROOT}/qmaster"
        self.login.run(_SGE_TOOLS / "spoolinit", "classic", "libspoolc", spool, "init")
        for kind, source in (
            ("configuration", _SGE_ROOT / "global"),
            ("complexes", _SGE_FILES / "util/resources/centry"),
            ("usersets", _SGE_FILES / "util/resources/usersets"),
            ("managers", "root"),
        ):
            self.login.run(_SGE_TOOLS / "spooldefaults", kind, source)
        self.login.daemon("sge_qmaster")
        wait_until(lambda: self.login.run("qconf", "-sh", check=False).returncode == 0)

    def start(self):
        self._start_master()
        names = [host.name for host in self.all]
        self.login.run("qconf", "-ah", ",".join(names[1:]))
        self.login.run("qconf", "-as", ",".join(names))
        self._configure("-Msconf", self.login.run("qconf", "-ssconf").stdout, schedule_interval="0:0:1")
        parallel = "pe_name smp\nslots 99\nallocation_rule $pe_slots\ncontrol_slaves FALSE\njob_is_first_task TRUE\n"
        unused = dict.fromkeys(("user_lists", "xuser_lists", "start_proc_args", "stop_proc_args", "qsort_args"), "NONE")
        self._configure("-Ap", parallel, urgency_slots="min", accounting_summary="FALSE", **unused)
        template = self.login.run("qconf", "-sq").stdout
        queue = {"qname": "all.q", "hostlist": " ".join(names[1:]), "slots": 2, "pe_list": "smp", "shell": "/bin/csh"}
        self._configure("-Aq", template, load_thresholds="NONE", **queue)
        for node in self.nodes:
            node.run("mkdir", "/run/spool")
            node.daemon("sge_execd")
        wait_until(lambda: self.login.run("qhost").stdout.count(" lx-") == len(self.nodes))

    def jobs(self):
        """Return the ids of the jobs in the queue."""
        lines = self.login.run("qstat", "-u", "*").stdout.splitlines()
        return [line.split()[0] for line in lines[2:]]
