"""Design problems on other people's simulators. Each maps a point of the unit cube and a level to a loss."""

import functools
import re
import subprocess
import tempfile

import numpy as np


def between(u, low, high):
    return np.asarray(low) + np.asarray(u) * (np.asarray(high) - np.asarray(low))


def xfoil(u, level):
    """Drag of a section at a lift coefficient of 0.7: NeuralFoil's smallest network, then XFOIL, which can fail."""
    camber, crest, thickness, flap = between(u, [0, 0.2, 0.10, -4], [0.07, 0.7, 0.18, 10])
    x = (1 - np.cos(np.linspace(0, np.pi, 81))) / 2
    half = 5 * thickness * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4)
    fore, aft = (2 * crest * x - x**2) / crest**2, (1 - 2 * crest + 2 * crest * x - x**2) / (1 - crest) ** 2
    line = camber * np.where(x < crest, fore, aft) - np.radians(flap) * 0.04 * np.logaddexp(0, (x - 0.75) / 0.04)
    outline = np.r_[np.c_[x, line + half][::-1], np.c_[x, line - half][1:]]
    if level == 0:
        import neuralfoil

        polar = neuralfoil.get_aero_from_coordinates(outline, np.linspace(-8, 10, 19), 5e5, model_size="xxsmall")
        return 1e4 * float(np.interp(0.7, np.maximum.accumulate(polar["CL"]), polar["CD"]))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/s.dat", outline, header="section", comments="")
        script = "load s.dat\npane\noper\nvisc 5e5\niter 40\ncl 0.7\n\nquit\n"
        log = subprocess.run(
            ["xfoil"], input="plop\ng\n\n" + script, cwd=folder, capture_output=True, text=True, timeout=30
        )
    drags = re.findall(r"CD =\s*([\d.]+)", log.stdout)
    return float("nan") if "VISCAL:  Convergence failed" in log.stdout or not drags else 1e4 * float(drags[-1])


def wing(u, level):
    """Drag of a tapered, twisted wing at a fixed lift, with a price on root bending: AeroSandbox's vortex lattice."""
    import aerosandbox as asb

    half_span, middle, tip, sweep, *twists = between(u, [3, 0.5, 0.2, 0, -4, -6], [6, 1.1, 0.9, 1.5, 3, 2])
    section = asb.Airfoil("naca0012")
    stations = zip((0, 0.55, 1), (1.2, middle, tip), (0, *twists), strict=True)
    surface = asb.Wing(
        symmetric=True,
        xsecs=[
            asb.WingXSec(xyz_le=[sweep * s, half_span * s, 0], chord=c, twist=t, airfoil=section)
            for s, c, t in stations
        ],
    )
    plane, (spanwise, chordwise) = asb.Airplane(wings=[surface], s_ref=1), [(2, 1), (10, 3)][level]

    def run(alpha):
        lattice = asb.VortexLatticeMethod(
            plane,
            asb.OperatingPoint(velocity=30, alpha=alpha),
            spanwise_resolution=spanwise,
            chordwise_resolution=chordwise,
        )
        forces = lattice.run()
        moment = (lattice.forces_geometry[:, 2] * abs(lattice.vortex_centers[:, 1])).sum() / forces["L"]
        return forces["CL"], forces["CD"], moment

    lift, drag, arm = run(6)
    lift, drag, arm = run(6 + (4 - lift) / (0.085 * surface.area()))
    return float(100 * (drag * (4 / lift) ** 2 + 0.008 * surface.area() + 0.03 * arm**2))


def plate(u, level):
    """Peak stress round a hole of fixed area in a plate under uneven biaxial load: scikit-fem on three meshes."""
    return plate_stress(u, (6, 14, 40)[level])


def plate_stress(u, count):
    """On a mesh of `count` by `count` elements."""
    import skfem
    from skfem.helpers import sym_grad
    from skfem.models.elasticity import linear_elasticity, linear_stress

    amplitudes = between(u, [-0.5, -0.15, -0.08, -0.05], [0.5, 0.15, 0.08, 0.05])

    def shape(angle):
        return np.exp(np.cos(2 * np.multiply.outer(angle, np.arange(1, 5))) @ amplitudes)

    scale = 0.3 / np.sqrt(np.mean(shape(np.linspace(0, np.pi / 2, 200)) ** 2))
    grid = skfem.MeshQuad.init_tensor(np.linspace(0, 1, count + 1), np.linspace(0, np.pi / 2, count + 1))
    out, angle = grid.p
    inner, outer = scale * shape(angle), 1 / np.maximum(np.cos(angle), np.sin(angle))
    mesh = skfem.MeshQuad(inner * (outer / inner) ** out * np.array([np.cos(angle), np.sin(angle)]), grid.t)
    element, (lam, mu) = skfem.ElementVector(skfem.ElementQuad1()), (0.33, 0.385)
    basis = skfem.Basis(mesh, element)
    edge = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda p: p.max(0) > 1 - 1e-9))
    load = skfem.LinearForm(lambda v, w: v[0] * w.n[0] + 0.5 * v[1] * w.n[1]).assemble(edge)
    held = np.r_[basis.nodal_dofs[0, angle > np.pi / 2 - 1e-9], basis.nodal_dofs[1, angle < 1e-9]]
    motion = skfem.solve(*skfem.condense(linear_elasticity(lam, mu).assemble(basis), load, D=held))
    s = linear_stress(lam, mu)(sym_grad(basis.interpolate(motion)))
    return float(np.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2).max())


@functools.cache
def _digits():
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return X[order] / 16, y[order]


def svm(u, level):
    """Error of a support vector machine on scikit-learn's digits, from 100 or 900 rows. Mostly plateau and cliff."""
    from sklearn.decomposition import PCA
    from sklearn.svm import SVC

    (X, y), rows = _digits(), (100, 900)[level]
    log_c, log_gamma, components = between(u, [-3, -4, 4], [4, 2, 50])
    reduce = PCA(round(components), svd_solver="covariance_eigh").fit(X[:rows])
    machine = SVC(C=10**log_c, gamma=10**log_gamma).fit(reduce.transform(X[:rows]), y[:rows])
    margins = machine.decision_function(reduce.transform(X[900:]))
    return float(100 * np.mean(margins.argmax(1) != y[900:]))


# name: (function, inputs, stated costs)
SIMULATORS = {
    "xfoil": (xfoil, 4, [0.02, 1]),
    "wing": (wing, 6, [0.05, 1]),
    "plate": (plate, 4, [0.02, 0.12, 1]),
    "svm": (svm, 3, [0.1, 1]),
}
