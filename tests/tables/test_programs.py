"""Files in the layouts of particular programs."""

import shutil
import subprocess

import pytest

from mfbo.tables import read_table
from mfbo.tables._files import Dialect, read_sheet

CALCULIX = """
                        S T E P       1

 displacements (vx,vy,vz) for set TIP and time  0.5000000E+00

         7  1.000000E-03  2.000000E-03 -3.000000-101

 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set EALL and time  0.5000000E+00

         1   1  1.0E+01  2.0E+00  3.0E+00  4.0E+00  5.0E+00  6.0E+00 _shell_0000000001

 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

         7  2.000000E-03  4.000000E-03 -6.000000E-03

 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set EALL and time  0.1000000E+01

         1   1  2.0E+01  2.0E+00  3.0E+00  4.0E+00  5.0E+00  6.0E+00 _shell_0000000001

 total volume for set EALL and time  0.1000000E+01

        1.250000E+00
"""
LAMMPS_RUN = """Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
   Step          Temp          Press
         0   3.0           -3.5
WARNING: Bond atoms 3 4 missing on proc 0 (src/ntopo.cpp:65)
        50   1.5            5.5
Loop time of 0.5 on 1 procs for 50 steps with 4000 atoms

MPI task timing breakdown:
Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.4        | 0.4        | 0.4        |   0.0 | 80.00
Neigh   | 0.1        | 0.1        | 0.1        |   0.0 | 20.00

Nlocal:           4000 ave        4000 max        4000 min
Histogram: 1 0 0 0 0 0 0 0 0 0
"""
LAMMPS = "LAMMPS (2 Aug 2023)\nunits lj\n" + "pair_coeff 1 1 1.0 1.0 2.5\n" * 150 + LAMMPS_RUN
COMSOL = "% Model:              fin.mph\n% Version:            COMSOL 6.2.0.290\n% Table:              Table 1\n"
GROMACS = '# Created by gmx energy\n@    title "Energies"\n@    xaxis  label "Time (ps)"\n@TYPE xy\n@ view 0.15, 0.15\n'
ABAQUS = """********************************************************************************
Field Output Report, written Mon Mar  3 10:15:00 2025

Source 1
---------

   ODB: C:/temp/plate.odb
   Step: Step-1
   Frame: Increment      1: Step Time =    1.000

Loc 1 : Nodal values from source 1

Output sorted by column "Node Label".

"""
ABAQUS_PART = """Field Output reported at nodes for part: PLATE-1
   Computation algorithm: EXTRAPOLATE_COMPUTE_AVERAGE
   Averaged at nodes

      Node Label         S.Mises     S.Max. Prin
                          @Loc 1          @Loc 1
-------------------------------------------------
               1     12.5000E+03              0.
               2     250.000E-03              4.


  Minimum            250.000E-03              0.
      At Node                  2               1

  Maximum            12.5000E+03              4.
      At Node                  1               2

           Total     12.5003E+03              4.
"""
ABAQUS_SHELL = """Field Output reported at integration points for part: PLATE-1

   Element     Int           S.S11           S.S11
     Label      Pt          @Loc 1          @Loc 2
--------------------------------------------------
         1       1              2.             -2.
"""
POLAR = {"a": [1, 3], "cl": [2, 4]}
FIN = {"L": [1, 3], "Temperature": [2, 4]}


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "out").write_text(text)
        return tmp_path / "out"

    return write


def columns(path, **options):
    return {name: values.tolist() for name, values in read_table(path, **options).items()}


def vectors(*names, start=1):
    """Columns for the components of these vectors, which count up from `start`."""
    components = [f"{name}_{axis}" for name in names for axis in "xyz"]
    return {name: [value] for value, name in enumerate(components, start)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('VARIABLES = "a","cl"\n1 2\n3 4\n', POLAR),
        ('VARIABLES = "a","cl"\nZONE\n1 2\n3 4\n', POLAR),
        ("variables=a, cl\nzone i=2\n1,2\n3,4\n", POLAR),
        ('TITLE = "x"\nVARIABLES = "a"\n"cl"\nZONE T="p"\n I=2, J=1\n DT=(SINGLE SINGLE)\n1 2\n3 4\n', POLAR),
        ('VARIABLES = "a" "cl"\nZONE T="step 1"\n1 2\nZONE T="step 2"\n3 4\n', POLAR),
        ('VARIABLES = "a" "cl"\nZONE N=2, E=1, F=FEPOINT, ET=LINESEG\n1 2\n3 4\n1 2\n', POLAR),
        (COMSOL + "% L (m)    Temperature (K)\n1          2\n3          4\n", FIN),
        (COMSOL + "% L (m) Temperature (K)\n1 2\n3 4\n", FIN),
        ('% Model,fin.mph\n% Date,"Mar 3 2025, 10:15"\n% L (m),Temperature (K)\n1,2\n3,4\n', FIN),
        (
            COMSOL + "% L (m)   Mean heat flux (W/m^2) Mass (kg)\n1 2 3\n",
            {"L": [1], "Mean heat flux": [2], "Mass": [3]},
        ),
        (COMSOL + "% x  T (K) @ t=0 T (K) @ t=1\n1 2 3\n", {"x": [1], "T (K) @ t=0": [2], "T (K) @ t=1": [3]}),
        (COMSOL + "1 2 3\n", {"x0": [1], "x1": [2], "x2": [3]}),
        (
            GROMACS + '@ s0 legend "Potential"\n@ s1 legend "Kinetic En."\n0.0 -5 2\n',
            {"Time": [0], "Potential": [-5], "Kinetic En.": [2]},
        ),
        (GROMACS + '@    yaxis  label "RMSD (nm)"\n0.0 0.5\n&\n', {"Time": [0], "RMSD": [0.5]}),
        (LAMMPS, {"Step": [0, 50], "Temp": [3, 1.5], "Press": [-3.5, 5.5]}),
        (LAMMPS + "run 50\n" + LAMMPS_RUN, {"Step": [0, 50] * 2, "Temp": [3, 1.5] * 2, "Press": [-3.5, 5.5] * 2}),
        (ABAQUS + ABAQUS_PART, {"Node Label": [1, 2], "S.Mises": [12500, 0.25], "S.Max. Prin": [0, 4]}),
        (ABAQUS + ABAQUS_SHELL, {"Element Label": [1], "Int Pt": [1], "S.S11 @Loc 1": [2], "S.S11 @Loc 2": [-2]}),
        (
            "# Time forces(pressure viscous)\n0\t((1 2 3) (4 5 6))\n",
            {"Time": [0], **vectors("forces_pressure", "forces_viscous")},
        ),
        (
            "# CofR : (0 0 0)\n# Time\tF(p, v) M(p, v)\n0\t(((1 2 3) (4 5 6)) ((7 8 9) (10 11 12)))\n",
            {"Time": [0], **vectors("F_p", "F_v", "M_p", "M_v")},
        ),
        (
            "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n#  Probe  0  1\n#  Time\n0  (1 2 3)  (4 5 6)\n",
            {"Time": [0], **vectors("probe0", "probe1")},
        ),
        ("# Time forces\n0\t((1 2) (3 4))\n", {f"x{k}": [k] for k in range(5)}),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_what_programs_write_is_read(write, text, expected):
    assert columns(write(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('VARIABLES = "a","cl"\nZONE I=2, DATAPACKING=BLOCK\n1 3\n2 4\n', "line 3: .* POINT format"),
        ('VARIABLES = "a","cl"\nZONE T="upper"\n1 2\nZONE T="lower"\n3 4\n', "(?s)which table.*upper.*lower"),
        ('VARIABLES = "a","cl"\n1 2\n3\n5 6\n', "line 3"),
        (LAMMPS + LAMMPS_RUN.replace("Press", "Volume"), "(?s)which table.*Temp, Press.*Temp, Volume"),
        ("LAMMPS (2 Aug 2023)\nunits lj\n", "no table of thermodynamic output"),
        (ABAQUS + ABAQUS_PART + ABAQUS_PART.replace("PLATE-1", "PLATE-2"), "(?s)PLATE-1.*PLATE-2"),
        (GROMACS + '@ s0 legend "left"\n@ s1 legend "right"\n0 1\n&\n0 2\n', "(?s)which table.*left.*right"),
        (CALCULIX, "(?s)`sheet`.*line 4: displacements.*line 8: stresses.*line 20: total volume"),
    ],
    ids=lambda value: value[-30:],
)
def test_what_would_be_misread_is_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text))


def test_calculix_tables_are_picked_by_title_or_by_column(write):
    path = write(CALCULIX)
    stresses = read_sheet(path, Dialect(decimal=".", sheet="stresses"), ["sxx"], growing=True)
    assert stresses.header == ["elem", "integ.pnt.", "sxx", "syy", "szz", "sxy", "sxz", "syz"]
    assert stresses.table().columns["sxx"].tolist() == [10, 20]
    displacements = read_sheet(path, Dialect(decimal="."), ["vy"], growing=True)
    assert displacements.header == ["node", "vx", "vy", "vz"]
    assert displacements.table().columns["vz"].tolist() == [-3e-101, -6e-3]
    assert columns(path, sheet="Total Volume") == {"total volume": [1.25]}
    assert columns(path, sheet="TIP and time 0.1000000E+01")["vy"] == [4e-3]


def test_a_calculix_file_may_end_in_half_a_row(write):
    cut = write(CALCULIX.partition(" -6.000000E-03")[0])
    assert [cells[2] for _, cells in read_sheet(cut, Dialect(), ["vy"], growing=True).rows] == ["2.000000E-03"]
    whole = write(CALCULIX.rstrip())
    assert read_sheet(whole, Dialect(sheet="volume"), growing=True).rows == [(22, ["1.250000E+00"])]


def test_calculix_sets_are_never_mixed(write):
    path = write(CALCULIX.replace("TIP and time  0.1", "TIP2 and time  0.1"))
    with pytest.raises(ValueError, match="which table"):
        read_sheet(path, Dialect(), ["vy"])
    assert columns(path, sheet="set TIP")["vy"] == [2e-3]
    assert columns(path, sheet="set TIP2")["vy"] == [4e-3]


def test_calculix_mode_shapes_are_not_mixed_with_the_response_to_a_load(write):
    mode = " E I G E N V A L U E    N U M B E R     1\n"
    mode += " displacements (vx,vy,vz) for set TIP and time  0.1E+01\n 7 9 9 9\n"
    path = write(CALCULIX + mode)
    with pytest.raises(ValueError, match=r"(?s)under load.*mode 1"):
        read_sheet(path, Dialect(), ["vy"])
    assert columns(path, sheet="mode 1")["vy"] == [9]
    assert len(read_sheet(path, Dialect(sheet="under load"), ["vy"]).rows) == 2


def test_a_table_that_was_not_printed_is_not_replaced_by_another(write):
    with pytest.raises(ValueError, match="no table has 'stresses'"):
        read_table(write(CALCULIX.partition(" stresses")[0]), sheet="stresses")


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_itself_pulls_a_cube(tmp_path):
    corners = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    nodes = "".join(f"{number},{x},{y},{z}\n" for number, (x, y, z) in enumerate(corners, 1))
    (tmp_path / "cube.inp").write_text(
        f"*NODE\n{nodes}*ELEMENT,TYPE=C3D8,ELSET=EALL\n1,1,2,3,4,5,6,7,8\n*NSET,NSET=BASE\n1,2,3,4\n"
        "*NSET,NSET=TIP\n5,6,7,8\n*MATERIAL,NAME=M\n*ELASTIC\n1000,0\n*SOLID SECTION,ELSET=EALL,MATERIAL=M\n"
        "*BOUNDARY\nBASE,1,3\n*STEP\n*STATIC\n*CLOAD\nTIP,3,5\n*NODE PRINT,NSET=TIP\nU\n*EL PRINT,ELSET=EALL\nS\n"
        "*EL PRINT,ELSET=EALL,TOTALS=ONLY\nEVOL\n*END STEP\n"
    )
    subprocess.run(["ccx", "cube"], cwd=tmp_path, check=True, capture_output=True)
    assert columns(tmp_path / "cube.dat", sheet="stresses")["szz"] == pytest.approx([20] * 8)
    assert columns(tmp_path / "cube.dat", sheet="displacements")["vz"] == pytest.approx([0.02] * 4)
    assert columns(tmp_path / "cube.dat", sheet="volume") == {"total volume": [1]}
