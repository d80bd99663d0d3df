"""What the runners of one worker share."""

from dataclasses import dataclass

from base.health import Health
from streams.reading.watcher import Watcher
from systems.delivery.lease import Lease
from systems.delivery.memory import Bodies, QueueMemory
from systems.delivery.progress import ProgressWriter
from systems.model.context import Context
from systems.outbound.sender import Sender

# How long delivery waits after one of Inorder's own failures.
FAULT_SECONDS = 0.5


@dataclass(frozen=True)
class WorkerServices:
    context: Context
    progress: ProgressWriter
    lease: Lease
    sender: Sender
    watcher: Watcher
    health: Health
    bodies: Bodies
    queue_memory: QueueMemory
