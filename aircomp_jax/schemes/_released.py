"""Released programs call and replace `at_noise` and `modulate` of the schemes that precode.

Those methods have no argument for a frame's `Csit`, so a copy of the scheme carries it to `modulate`.
"""

import copy
import dataclasses
from typing import Any


def scheme_with(scheme: Any, **attributes: Any) -> Any:
    changed = copy.copy(scheme)
    vars(changed).update(attributes)
    return changed


def carried_csit(scheme: Any, blank: Any, knowledge: Any) -> Any:
    """What `modulate` can know: its `knowledge`, the noise from `at_noise`, and the rest from a link."""
    carried = vars(scheme)
    csit = carried.get("_csit", blank)
    noise_power = carried.get("_noise_power", csit.noise_power)
    return dataclasses.replace(csit, knowledge=knowledge, noise_power=noise_power)


def modulate_as_released(scheme: Any, key: Any, symbols: Any, active: Any, csit: Any) -> Any:
    """Through a subclass's own `at_noise` and `modulate`. Only a given truncation follows the edge."""
    if scheme.truncation is not None:
        scheme = scheme_with(scheme, truncation=csit.threshold(scheme.truncation))
    if csit.noise_power is not None:
        scheme = scheme.at_noise(csit.noise_power)
    scheme = scheme_with(scheme, _csit=dataclasses.replace(csit, edge_power=None))
    return scheme.modulate(key, symbols, active, csit.knowledge)
