"""Movement, abundance, recruitment and survival from marked animals, as MARK defines them."""

from vitalrates.families.recapture.closed import Closed
from vitalrates.families.recapture.encounters import design
from vitalrates.families.recapture.known_fate import KnownFate
from vitalrates.families.recapture.live_dead import LiveDead
from vitalrates.families.recapture.multistate import Multistate, likeliest_states
from vitalrates.families.recapture.popan import Popan
from vitalrates.families.recapture.pradel import Pradel
from vitalrates.families.recapture.reader import read
from vitalrates.families.recapture.robust import Robust

__all__ = ["Closed", "KnownFate", "LiveDead", "Multistate", "Popan", "Pradel", "Robust"]
__all__ += ["design", "likeliest_states", "read"]
