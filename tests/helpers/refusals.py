import re

import pytest

from lodfenics.meshfile import MeshFileError, read_mesh

# Of the places at which a file is cut, the quick run tries every third and the long run all.
cut_places = pytest.mark.parametrize("every", [3, pytest.param(1, marks=pytest.mark.long)])


def assert_refused(path, cause):
    with pytest.raises(MeshFileError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_mesh(path)
