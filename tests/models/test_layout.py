"""The names and roles of the state's arrays, and the defaults of the config."""

import ctypes
import dataclasses
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
import safetensors.numpy

import diffaec
from diffaec import layout
from diffaec.config import NATIVE_FIELDS
from diffaec.dsp import states
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.earlier.state_names import BEGINNINGS, present_names
from diffaec.live.native_engine import NativeEngine, _Call, library
from diffaec.storage.shipped import SHIPPED
from tests.helpers import TOKENS, tiny


@pytest.fixture(scope="module")
def names():
    most = tiny("device", **TOKENS, far_channels=2, two_results=True, noisy_mute=True)
    return {name for aec in (most, tiny("device"), tiny("paper")) for name in states.real_parts(aec.initial_state())}


def test_every_name_that_is_written_by_hand_is_in_some_state(names):
    patterns = [pattern for each in layout.ROLES.values() for pattern in each.split()]
    patterns += [name for each in vars(layout).values() if type(each) is layout.Array for name in each.stored_names]
    patterns += [f"{beginning}*" for beginning in BEGINNINGS.values()]
    assert [pattern for pattern in patterns if not any(fnmatchcase(name, pattern) for name in names)] == []


def test_a_new_config_is_the_shipped_default(default):
    assert diffaec.DeviceConfig() == default.config
    diffaec.DeviceCanceller().load_state_dict(default.state_dict())


def test_no_stored_file_depends_on_todays_defaults():
    assert set(FIRST_DEFAULTS) == {field.name for field in dataclasses.fields(diffaec.DeviceConfig)} >= {*NATIVE_FIELDS}


def test_any_number_of_partitions_makes_a_config_by_itself():
    assert [diffaec.DeviceConfig(partitions=count).lead for count in range(2, 257)] == [1, 2, *[3] * 253]
    with pytest.raises(ValueError, match="^partitions must be"):
        diffaec.DeviceConfig(partitions="8")


def test_c_finds_each_array_under_the_name_that_an_earlier_release_stored():
    folder = Path(__file__).parents[1] / "stored" / "third-release"
    stored = safetensors.numpy.load_file(folder / "default-after-5-s.safetensors")
    earlier = [name.removeprefix("state.") for name in stored if name.startswith("state.")]
    engine, find = NativeEngine(SHIPPED["default-3"]), library().diffaec_state_index
    call = _Call(engine.model, True)
    for old, new in present_names(earlier).items():
        found = [find(ctypes.c_void_p(call.pointer), name.encode()) for name in (old, new)]
        assert found == [engine.fields[new][0]] * 2, old
    assert "delay.peak" in earlier and find(ctypes.c_void_p(call.pointer), b"delay.pique") == -1
