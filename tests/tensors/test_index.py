import copy
import pickle

import numpy as np
import pytest

from torch_transverse.tensors import Index


def test_identity_is_not_size_or_tags():
    i = Index(np.int64(2), "site, n=1")
    assert i == copy.deepcopy(i) == pickle.loads(pickle.dumps(i)) == i.prime(2).noprime()
    assert len({i, i.prime(), i.prime(), i.sim(), Index(2, i.tags)}) == 4
    assert (i.prime().sim("x").prime_level, i.sim("x").tags, i.sim().dim) == (1, "x", 2)
    assert i.has_tags("n=1,site") and not i.has_tags("n")
    assert repr(i.prime(2)).startswith("Index(2, 'site, n=1'") and repr(i.prime(2)).endswith(")''")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Index(0), "dim"),
        (lambda: Index(2.5), "dim"),
        (lambda: Index(2, 3), "tags"),
        (lambda: Index(2).prime(-1), "increment"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
