import numpy as np
import pytest
import pyvista as pv

from epifem import Domain, EpifemError, EpifemWarning

CUBE = pv.Box().triangulate()


def test_a_ball():
    ball = Domain.ball(2, 0.4)
    assert ball.measure == pytest.approx(4 / 3 * np.pi * 8, rel=0.02)
    assert np.linalg.norm(ball.points, axis=1).max() == pytest.approx(2)
    with pytest.raises(EpifemError, match="the limit is"):
        Domain.ball(1, 0.001)


@pytest.mark.parametrize("binary", [True, False])
def test_cavities_and_separate_bodies_whichever_way_the_triangles_face(tmp_path, binary):
    surface = pv.merge([CUBE, CUBE.scale(0.5), CUBE.scale(0.25), CUBE.translate((5, 0, 0))])
    faces = surface.regular_faces.copy()
    faces[::3] = faces[::3, ::-1]
    pv.PolyData.from_regular_faces(surface.points + 1000, faces).save(tmp_path / "a.stl", binary=binary)
    domain = Domain.from_solid(tmp_path / "a.stl", size=0.4)
    assert domain.measure == pytest.approx(8 - 1 + 0.125 + 8) and domain.quality().pieces == 3
    assert domain.points.min() == pytest.approx(999)


def test_a_curved_surface_gives_the_node_count_and_a_coarse_one_a_note(tmp_path):
    sphere = pv.Icosphere(nsub=3)
    sphere.save(tmp_path / "a.stl")
    domain = Domain.from_solid(tmp_path / "a.stl", nodes=2000)
    assert len(domain.points) == pytest.approx(2000, rel=0.25)
    assert domain.measure == pytest.approx(sphere.volume, rel=0.01)
    with pytest.warns(EpifemWarning, match="volume differs"):
        Domain.from_solid(tmp_path / "a.stl", size=0.6)


def test_touching_step_solids_are_one_piece(tmp_path):
    import gmsh

    path = tmp_path / "a.step"
    gmsh.initialize(interruptible=False)
    try:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addBox(0, 0, 0, 2, 1, 1))], [(3, occ.addCylinder(1, 0.5, 0, 0, 0, 1, 0.2))])
        occ.addBox(2, 0, 0, 1, 1, 1)
        occ.synchronize()
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    domain = Domain.from_solid(path, size=0.25)
    assert domain.measure == pytest.approx(3 - np.pi * 0.04, rel=0.003) and domain.quality().pieces == 1
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(EpifemError, match=r"Export a\.step again"):
        Domain.from_solid(path)


def test_refusals(tmp_path):
    path = tmp_path / "a.stl"
    pv.PolyData.from_regular_faces(CUBE.points, CUBE.regular_faces[1:]).save(path)
    with pytest.raises(EpifemError, match="not closed: 3 edges"):
        Domain.from_solid(path)
    CUBE.save(path)
    with pytest.raises(EpifemError, match="the limit is"):
        Domain.from_solid(path, size=1e-4)
    path.write_bytes(path.read_bytes()[:-70])
    with pytest.raises(EpifemError, match="cut short"):
        Domain.from_solid(path)
    with pytest.raises(EpifemError, match="not an STL or STEP"):
        Domain.from_solid(path.rename(tmp_path / "a.obj"))


def test_bodies_that_cut_each_other_are_refused(tmp_path):
    pv.merge([CUBE, CUBE.translate((0.7, 0.6, 0.5))]).save(tmp_path / "a.stl")
    with pytest.raises(EpifemError, match="cut each other"):
        Domain.from_solid(tmp_path / "a.stl", size=0.5)
