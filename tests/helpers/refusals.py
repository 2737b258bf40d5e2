import re

import pytest

from lodfenics.meshfile import MeshFileError, read_mesh


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesh.msh"


def assert_refused(path, cause):
    with pytest.raises(MeshFileError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_mesh(path)
