"""Stored filters: the sample of every format opens, and damage gets a clear error."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from kalbound._base.storage import FORMAT
from support import assert_close, corridor


class Tagged(kb.KalmanFilter):
    pass


class Slotted(kb.KalmanFilter):
    __slots__ = ("__secret", "tag", "unset")


class Fleet(kb.FilterBank):
    pass


class SlottedFleet(kb.FilterBank):
    __slots__ = ("tag",)


class Box(kb.Bounds):
    __slots__ = ("tag",)

    def __init__(self, half):
        super().__init__(-half, half)


class Nearest(kb.Projection):
    pass


COPIES = [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]


def stored_objects():
    kf = kb.KalmanFilter(**corridor())
    F = kb.models.constant_velocity().F
    fusion = kb.Fusion(kb.KalmanFilter(**corridor() | {"F": F}), {"gps": {}}, time=0)
    return [kf, kb.FilterBank(kf, x=np.zeros((2, 4))), F, fusion, kb.InteractingModels([kf], [[1]])]


def reopen(item, state):
    type(item).__new__(type(item)).__setstate__(state)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_the_sample_of_each_format_opens_whole_and_goes_on(version):
    entries = pickle.loads((Path(__file__).parent / f"stored/format_{version}.pickle").read_bytes())
    assert len(entries) >= 7
    for entry in entries:
        item = pickle.loads(entry["stored"])
        assert_array_equal(item.x, entry["x"])
        last = item.ids.tolist() if isinstance(item, kb.FilterBank) else item.report.nis
        assert last == entry["last"]
        result = item.run(entry["zs"], **{} if isinstance(item, kb.Fusion) else {"dt": 0.1})
        assert_close(result.x, np.array(entry["next_x"]), 1e-7)  # the iterations' own tolerance
        assert_close(result.P, np.array(entry["next_P"]), 1e-7)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_subclass_and_its_attributes_survive_every_protocol(protocol):
    kf = Tagged(**corridor())
    kf.tag = "left wheel"
    clone = pickle.loads(pickle.dumps(kf, protocol))
    assert (type(clone), clone.tag) == (Tagged, "left wheel")
    assert_array_equal(clone.step([3, 1]), kf.step([3, 1]))


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize(
    "build",
    [
        lambda: Slotted(**corridor()),
        lambda: Fleet(Tagged(**corridor()), x=np.zeros((2, 4))),
        lambda: SlottedFleet(Tagged(**corridor()), x=np.zeros((2, 4))),
        lambda: Box(2),
        lambda: Nearest("identity"),
    ],
)
def test_every_kind_of_subclass_keeps_its_attributes_and_slots(build, duplicate):
    item = build()
    item.tag = ["left"]
    clone = duplicate(item)
    assert (type(clone), clone.tag, repr(clone)) == (type(item), ["left"], repr(item))
    assert (clone.tag is item.tag) == (duplicate is copy.copy)


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_private_slot_is_kept_and_an_empty_one_stays_empty(duplicate):
    kf = Slotted(**corridor())
    kf._Slotted__secret = 3
    assert duplicate(kf)._Slotted__secret == 3
    assert not hasattr(duplicate(kf), "unset")


@pytest.mark.parametrize("item", stored_objects(), ids=repr)
def test_a_newer_format_asks_for_an_upgrade(item):
    with pytest.raises(pickle.UnpicklingError, match=f"format version {FORMAT + 1}.*upgrade"):
        reopen(item, {**item.__getstate__(), "format": FORMAT + 1})


@pytest.mark.parametrize("item", stored_objects(), ids=repr)
def test_a_missing_part_is_reported_as_damage(item):
    state = item.__getstate__()
    for name in state:
        with pytest.raises(pickle.UnpicklingError, match="damaged"):
            reopen(item, {key: value for key, value in state.items() if key != name})


@pytest.mark.parametrize("item", stored_objects(), ids=repr)
def test_a_truncated_pickle_is_refused(item):
    data = pickle.dumps(item)
    for length in range(0, len(data), 7):
        with pytest.raises((pickle.UnpicklingError, EOFError)):
            pickle.loads(data[:length])
