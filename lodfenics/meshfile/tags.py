"""Tags of overlapping groups in the form that DOLFINx requires."""

import dolfinx
import numpy as np

from lodfenics.support.parallel import gather_all

# By how far the dimension is below the cells'.
TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def split_tags(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags | None
) -> dict[int, dolfinx.mesh.MeshTags]:
    """One `MeshTags` for each group. Collective.

    DOLFINx expects an entity to have one tag, and its XDMF round trip loses the others. These
    list no entity twice, so they are safe wherever DOLFINx takes tags.

    Args:
        mesh: The mesh that the tags belong to.
        tags: Tags from `read_mesh` or of a `Hierarchy`. None stands for no groups.

    Returns:
        For each tag, its entities under a name such as `facet_tags_3`. Every rank has every tag,
        in rising order, so a loop over them may be collective.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a DOLFINx Mesh, not {type(mesh).__name__}.")
    if tags is None:
        return {}
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise TypeError(f"tags must be DOLFINx MeshTags or None, not {type(tags).__name__}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise ValueError("The tags belong to another mesh. A Hierarchy's are on hierarchy.mesh.")
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tags.dim, tdim)  # `write_meshtags` needs it.
    present = np.concatenate(gather_all(mesh.comm, np.unique(tags.values)))
    groups = {}
    for tag in np.unique(present).tolist():
        entities = np.unique(tags.find(tag))
        values = np.full(len(entities), tag, tags.values.dtype)
        groups[tag] = dolfinx.mesh.meshtags(mesh, tags.dim, entities, values)
        groups[tag].name = f"{TAG_NAMES[tdim - tags.dim]}_{tag}"
    return groups
