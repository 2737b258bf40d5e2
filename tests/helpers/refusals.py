import re

import pytest

from lodfenics.meshfile import MeshFileError, read_mesh


def assert_refused(path, cause):
    with pytest.raises(MeshFileError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_mesh(path)
