from .protocol import Effort as Effort
from .protocol import Pace as Pace
from .protocol import Progress as Progress
from .protocol import Size as Size
from .protocol import Stage as Stage
from .protocol import Task as Task
from .protocol import Workload as Workload
