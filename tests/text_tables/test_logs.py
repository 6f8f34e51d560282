"""Columns of tables in the forms that solvers print: the right numbers, or a failure that shows the lines."""

import pytest

from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.patterns import Pattern

NASTRAN = """\
1    WING BOX                                      MAY   4, 2021  NASTRAN  PAGE     8
0                                                                  SUBCASE 1
                         D I S P L A C E M E N T   V E C T O R

      POINT ID.   TYPE          T1             T2             T3             R1
             1      G      0.0            0.0            0.0            0.0
             2      G      1.500000E-03   0.0           -7.500000E-02   4.500000E-06
1    WING BOX                                      MAY   4, 2021  NASTRAN  PAGE     9

0                                                                  SUBCASE 1
                         D I S P L A C E M E N T   V E C T O R

      POINT ID.   TYPE          T1             T2             T3             R1
0           30      G      2.500000E-03   1.000000E-05  -9.000000E-02   5.500000E-06
            31      G      3.500000E-03   2.000000E-05  -9.500000E-02   6.500000E-06
1    WING BOX                                      MAY   4, 2021  NASTRAN  PAGE    10
                         S T R E S S E S   I N   R O D   E L E M E N T S
       ELEMENT       AXIAL       SAFETY      TORSIONAL     SAFETY     TEMPERATURE
         ID.        STRESS       MARGIN        STRESS      MARGIN
            32    1.000000E+02   2.0E+00    3.000000E+00   4.0E+00    2.000000E+01
                                  * * * END OF JOB * * *
"""
ABAQUS = """\
   THE FOLLOWING TABLE IS PRINTED FOR NODES BELONGING TO NODE SET TIP

       NODE FOOT-  U1             U2             U3
            NOTE

         7     1.2000000E-04 -6.5000000E-03  3.0000000E-09
         8    -1.3000000E-04 -7.5000000E-03   0.000000

 MAXIMUM         1.2000E-04    -6.5000E-03     3.0000E-09
 AT NODE                 7              7              7

       NODE FOOT-  RF1            RF2            RF3
            NOTE

         9      10.00000       20.00000       30.00000
"""
MODES = """\
 MODE NO      EIGENVALUE              FREQUENCY         GENERALIZED MASS   COMPOSITE MODAL DAMPING
                             (RAD/TIME)   (CYCLES/TIME)

       1       400.00         20.000         3.1831         250.00         0.0000
       2       2500.0         50.000         7.9577         175.00         0.0000
"""
LAMMPS = """\
variable t equal temp
velocity all create 1.44
thermo_style custom step temp epair press
  4000 atoms
  binsize = 1.4, bins = 12 12 12
Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
Step Temp E_pair Press
       0            3   -6.7733681   -3.7033504
WARNING: Bond atoms 1 2 missing on proc 0 at step 20 (src/ntopo.cpp:59)
      50    1.6758903   -4.7955425     5.670064
     100    1.6458363   -4.7492704    5.8691042
Loop time of 0.2 on 1 procs for 100 steps with 4000 atoms

Minimization stats:
  Energy initial, next-to-last, final =
        -6.77  -4.79  -4.74
Section |  min time  |  avg time  |  max time
---------------------------------------------
Pair    | 0.15       | 0.15       | 0.15
Nlocal:    4000 ave 4000 max 4000 min
Histogram: 1 0 0 0 0 0 0 0 0 0
   Step          Temp          Volume         Press
       100   1.6458363      4738.2137      5.8691042
       150   1.5            4738.2137      5.9
Total wall time: 0:00:01
"""
FORCE = """\
# CofR : (0 0 0)
#
# Time        \ttotal_x total_y total_z\tviscous_x viscous_y viscous_z
1              9.0e+00 4.0e+01 0.0e+00 2.0e+00 1.0e+00 0.0e+00
2              6.5e+00 4.2e+01 0.0e+00 1.5e+00 1.1e+00 0.0e+00
"""
VECTORS = """\
# Time        \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)
1             \t(9.0e+00 4.0e+01 0.0e+00)\t(2.0e+00 1.0e+00 0.0e+00)
2             \t(6.5e+00 4.2e+01 0.0e+00)\t(1.5e+00 1.1e+00 0.0e+00)
"""
NESTED = """\
# Time        forces(pressure viscous)
1             \t((7.0e+00 3.9e+01 2.0e-01) (2.0e+00 1.0e+00 0.0e+00))
2             \t((5.0e+00 4.1e+01 3.0e-01) (1.5e+00 1.0e+00 0.0e+00))
"""
SU2 = """\
+---------------------------------------------------+
|  Inner_Iter|    rms[Rho]|          CL|          CD|
+---------------------------------------------------+
|           0|   -2.045069|    0.250000|    0.031120|
|           1|   -2.120745|    0.260000|    0.030612|
+---------------------------------------------------+
|   File Writing Summary  |         Filename        |
+---------------------------------------------------+
|SU2 binary restart       |restart_flow.dat         |
+---------------------------------------------------+
|           2|   -2.320745|    0.270000|    0.030100|

----------------------- Solver Exit -----------------
All convergence criteria satisfied.
+---------------------------------------------------+
| Convergence Field |  Value  | Criterion |Converged|
+---------------------------------------------------+
|           rms[Rho]| -2.32074|       < -2|      Yes|
+---------------------------------------------------+
"""
FLUENT = """\
  iter  continuity  x-velocity   mass flow        cd-1     time/iter
     1  1.0000e+00  2.1000e-03  1.2000e+01  5.0000e-01  0:00:03   99
 reversed flow in 12 faces on pressure-outlet 5.
     2  6.2000e-01  1.5000e-03  1.3000e+01  4.0000e-01  0:00:02   98
!    3 solution is converged
     3  9.8000e-06  1.1000e-07  1.4000e+01  3.0000e-01  0:00:00    0
880 more time steps
"""
REPORT = '"cd-rfile"\n"Iteration" "cl etc.."\n("Iteration" "cl" "cd")\n1 0.5 0.9\n2 0.6 0.8\n'
TECPLOT = """\
TITLE = "cd of a wing"
VARIABLES = "x"
"skin friction"
"cd"
ZONE T="upper"
 I=2, J=1, K=1, ZONETYPE=Ordered
 DATAPACKING=POINT
 DT=(SINGLE SINGLE SINGLE )
 0.0 1.5 0.9
 1.0 2.5 0.8
ZONE T="lower"
 I=1, J=1, K=1, ZONETYPE=Ordered
 DATAPACKING=POINT
 DT=(SINGLE SINGLE SINGLE )
 0.0 3.5 0.7
"""
VASP = """\
       N       E                     dE             d eps       ncg     rms          rms(c)
DAV:   1    -0.105000000000E+02   -0.10500E+02   -0.20000E+02  4800   0.500E+01
RMM:   2    -0.108500000000E+02   -0.35000E+00   -0.30000E+00  5200   0.400E+00    0.700E+00
RMM:   3    -0.108600000000E+02   -0.10000E-01   -0.20000E-01   900   0.300E-01
   1 F= -.10860000E+02 E0= -.10860000E+02  d E =0.000000E+00
"""
FORTRAN = " iter       CL       CD       CM       CX\n    1   0.5000   0.0200  -0.1000   7.0000\n"
FREE = "it cl cd\n1 0.5 0.9\n2 0.6 0.8\n"


@pytest.fixture
def read(tmp_path):
    def read(text, column, reduce="all", **keys):
        (tmp_path / "stdout.log").write_text(text)
        return Pattern(column=column, reduce=reduce, **keys).read(tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        (NASTRAN, "T3", [0, -0.075, -0.09, -0.095]),
        (NASTRAN, "POINT ID.", [1, 2, 30, 31]),
        (ABAQUS, "U1", [1.2e-4, -1.3e-4]),
        (ABAQUS, "U3", [3e-9, 0]),
        (ABAQUS, "RF2", [20]),
        (MODES, "EIGENVALUE", [400, 2500]),
        (MODES, "generalized mass", [250, 175]),
        (MODES, 4, [3.1831, 7.9577]),
        (LAMMPS, "Temp", [3, 1.6758903, 1.6458363, 1.6458363, 1.5]),
        (LAMMPS, "E_pair", [-6.7733681, -4.7955425, -4.7492704]),
        (FORCE, "total_x", [9, 6.5]),
        (VECTORS, ["Time", "viscous_y"], [[1, 1], [2, 1.1]]),
        (NESTED, 5, [2, 1.5]),
        (SU2, "CD", [0.03112, 0.030612, 0.0301]),
        (SU2, "rms[Rho]", [-2.045069, -2.120745, -2.320745]),
        (FLUENT, "cd-1", [0.5, 0.4, 0.3]),
        (FLUENT, "mass_flow", [12, 13, 14]),
        (REPORT, "cd", [0.9, 0.8]),
        (TECPLOT, "cd", [0.9, 0.8, 0.7]),
        (TECPLOT, ["x", "skin friction"], [[0, 1.5], [1, 2.5], [0, 3.5]]),
        ('VARIABLES = "it", "cl", "cd"\n1 0.5 0.9\n', "cl", [0.5]),
        ("variables = it cl cd\n1, 0.5, 0.9\n", "cl", [0.5]),
        (VASP, "E", [-10.5, -10.85, -10.86]),
        (VASP, "N", [1, 2, 3]),
        (VASP, "d eps", [-20, -0.3, -0.02]),
        (VASP, "rms", [5, 0.4, 0.03]),
        (VASP, 3, [-10.5, -10.85, -10.86]),
        ("# Time (s)   Drag   Lift [N m]\n1 1.5 2.5\n", "Drag", [1.5]),
        ("Time (s) Drag (N) Lift (N)\n1 1.5 2.5\n", ["Time", "Lift (N)"], [[1, 2.5]]),
        ("time drag lift\ns N N\n1 1.5 2.5\n", "lift", [2.5]),
        ("Drag coeff   Drag\n0.1 7\n", "Drag", [7]),
        ("step total energy\n1 -5\n", "total energy", [-5]),
        ("     a    b\n0  1.5  2.5\n1  3.5  4.5\n", "a", [1.5, 3.5]),
        ("iter   cd   cl\n           1  0.500000000      0.899999976\n", "cd", [0.5]),
        ("it\tcd\n1\t0,9\n2\t1,250\n", "cd", [0.9, 1.25]),
        ("it cd\n1 0,9\n2 0,8\n", "cd", [0.9, 0.8]),
        ("cd\n0,9\n0,8\n", "cd", [0.9, 0.8]),
        ("it\tDrag force\tnote\tcd\n1\t2\t\t0.9\n", "cd", [0.9]),
        ("part,alloy,state,cd\nfront wing,al,ok,0.9\nrear 2,ti,ok,0.8\n", "cd", [0.9, 0.8]),
        ("part fx fy\nwing 1 2\ntail 3 4\nDone in 2 s\n", "fy", [2, 4]),
        ("1 (0.1, 0.2, 0.3)\n2 (0.4,0.5,0.6)\n", 3, [0.2, 0.5]),
        ("version 2.1\ncells 200\n1 0.9\n2 0.8\n", 2, [0.9, 0.8]),
        (FREE + "\x1b[32m3 0.7 0.7\x1b[0m\n", "cd", [0.9, 0.8, 0.7]),
        ("drag 0.9\n", 2, [0.9]),
        ("step 1 cd 0.9\nstep 2 cd 0.8\nConverged after 2 iterations\n", 4, [0.9, 0.8]),
        ("at time 1.0\n7 0.9\n8 0.8\n\nat time 2.0\n7 0.7\n", 2, [0.9, 0.8, 0.7]),
        (FORTRAN + "    2   0.6000*********  -0.2000   8.0000\n", "CX", [7, 8]),
        (FORTRAN + "    2   0.60001234.5678  -0.2000   8.0000\n", "CM", [-0.1, -0.2]),
        (FORTRAN + "    2   0.6000-123.4567  -0.2000   8.0000\n", "CD", [0.02, -123.4567]),
    ],
    ids=lambda value: str(value).strip()[:12],
)
def test_a_column_gives_the_numbers_under_its_title(read, text, column, values):
    assert read(text, column) == values


@pytest.mark.parametrize(
    "rest",
    [
        "Converged after 2 iterations\n",
        "2 iterations done\n",
        "Total 1.1 1.7\n",
        "Final cd 0.8\nElapsed 12 13\n",
        "\nbin count share\n1 10 0.5\n2 30 0.5\n",
        "node   ux   uy\n1 0.1 0.2\n",
        "it ux uy\n3 0.1 0.2\n",
        "Histogram\n0.1 10\n0.2 30\n",
        "************************\n***** DONE *****\n",
        "# 3 0.7 0.7\n",
    ],
)
def test_what_follows_a_table_is_no_row(read, rest):
    assert read(FREE + rest, "cd") == [0.9, 0.8]


@pytest.mark.parametrize(
    "between",
    ["Warning: cd is 12\n", "Writing restart file\n", "\n", "CFL reduced to 0.5\n", "\f\nPage 2\nit cl cd\n"],
)
@pytest.mark.parametrize("column", ["cd", 3])
def test_a_table_goes_on_after_a_remark(read, between, column):
    assert read(FREE + between + "3 0.7 0.7\n4 0.8 0.6 converged\n", column) == [0.9, 0.8, 0.7, 0.6]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (FORTRAN + "    2   0.6000*********  -0.2000   8.0000\n", "CD"),
        (FORTRAN + "    2   0.60001234.5678  -0.2000   8.0000\n", "CD"),
        (FORTRAN + "    21234.5678   0.0300  -0.2000   8.0000\n", "CL"),
        (FORTRAN + "    2************************************\n", "CD"),
        (FORTRAN + "*****************************************\n", "CD"),
        (FORTRAN + "    2   0.6000            -0.2000   8.0000\n", "CD"),
        (FORTRAN + "    2   0.6000   0.03\n", "CD"),
        (FORTRAN + "    2   0.6000   0.0300  -0.2000   8.", "CX"),
        (FORTRAN + "    2   0.6000*********  -0.2000   8.0000\n", 3),
        (FORTRAN + "    2   0.60001234.5678  -0.2000   8.0000\n", 3),
        (FREE + "****** ****** ******\n", "cd"),
        (FREE + "3 0.5\n", "cd"),
        (FREE + "3 0.5", "cl"),
        ("t cd\n0.1 0.9\n0.2 0.8\nsaving\n0.3 stiff\n", "cd"),
        ("part cd\nwing 0.9\ntail failed\n", "cd"),
        ("part,cd\nwing,0.9\ntail,\n", "cd"),
        (FREE + "0.0-0.1 12 5\n", "cd"),
        (FREE + "Restart   file   OK\n3 0.7 0.7\n", "cd"),
        (FREE + "rank load\n0 12\n3 0.7 0.7\n", "cd"),
        (FREE + "3 diverged\n", "cd"),
        (FREE + "3 -nan(ind) -nan(ind)\n", "cd"),
        (FREE + "Warning: slow\n3 0.5\n", "cd"),
        (FREE + "Histogram of residuals\n10 5 7\n", "cd"),
        (FREE + "\nbin count share\n1 10 0.5\n", 3),
        (FREE + "\ncd count\n0.5 10\n", "cd"),
        ("it cl cd\n1 2 0.5 0.9\n", "cd"),
        ("it cd cd\n1 0.5 0.9\n", "cd"),
        ("it,cl,cd\n1,0,5,0,9\n", "cd"),
        ("it\tcd\n1\t1,250\n", "cd"),
        (MODES, "FREQUENCY"),
        (VASP, "rms(c)"),
        (FLUENT, "time/iter"),
        ('VARIABLES = "x" "cd"\nZONE I=2, F=BLOCK\n0 1\n0.9 0.8\n', "cd"),
    ],
    ids=lambda value: str(value).strip()[-12:],
)
def test_a_last_value_that_may_be_the_wrong_one_fails_and_shows_both_lines(read, text, column):
    with pytest.raises(BadAnswer, match=r"(?s)cannot be read.*\n  (header|before): .*\n     row: "):
        read(text, column, "last")


def test_a_damaged_row_matters_only_if_it_is_used(read):
    text = FREE + "3 *** ***\n4 0.5 0.7\n"
    assert (read(text, "cd", "last"), read(text, "cd", "first")) == (0.7, 0.9)
    with pytest.raises(BadAnswer, match=r"header: it cl cd\n +row: 3 \*\*\* \*\*\*"):
        read(text, "cd", "min")


def test_the_mark_after_may_be_the_header_and_begins_a_table_each_time(read):
    assert read(LAMMPS, "Press", "last", after="Step Temp", until="Loop") == 5.8691042
    assert read("stress\n1 5 6\nforce\n1 7\nstress\n1 8 9\n", 3, after="stress") == [6, 9]


PARTS = "part      mass\nwing      10.0\ntail       2.0\n"


@pytest.mark.parametrize("column", ["mass", 2])
@pytest.mark.parametrize(
    "text",
    [
        PARTS + "--------------\nTotal     12.0\n",
        PARTS + "TOTAL     12.0\n",
        "part,mass\nwing,10\nSubtotal,10\ntail,2\nSum of all parts,12\n",
    ],
)
def test_a_total_is_not_summed_with_its_parts_nor_passed_over_for_the_last_of_them(read, text, column):
    assert read(text, column, "sum") == 12
    with pytest.raises(BadAnswer, match="may sum up"):
        read(text, column, "last")


@pytest.mark.parametrize(
    "rest",
    ["Mean       6.0\n", "-----\nMax       10.0\n", "Total     12.0\nMax       10.0\n", "total_dry 12.0\n"],
)
def test_a_row_that_may_sum_up_the_others_fails(read, rest):
    with pytest.raises(BadAnswer, match="may sum up"):
        read(PARTS + rest, "mass", "sum")


def test_rows_that_are_only_named_like_totals_are_read(read):
    assert read("case load\nidle 1\nmax 3\nsump 2\n", "load") == [1, 3, 2]
    assert read("total 1.5\ntotal 2.5\n", 2) == [1.5, 2.5]


@pytest.mark.parametrize("keys", [{}, {"after": "Run"}])
@pytest.mark.parametrize("header", ["Time [s]  Disp [{}]", "Time  Disp\n(s)  ({})"])
def test_tables_in_different_units_are_not_merged(read, header, keys):
    first = f"Run\n{header.format('mm')}\n0.1  1.5\n0.2  2.5\n\nRun\n"
    assert read(first + header.format("mm") + "\n0.3  3.5\n", "Disp", **keys) == [1.5, 2.5, 3.5]
    with pytest.raises(BadAnswer, match="other units"):
        read(first + header.format("m") + "\n0.3  0.0035\n0.4  0.0045\n", "Disp", "last", **keys)


def test_numbers_that_complete_a_remark_are_no_row(read):
    run = (
        "Step PotEng Press\n0 -10.5 1.0\n10 -12.5 0.5\nLoop time of 1 on 1 procs\n\nMinimization stats:\n"
        "  Energy initial, next-to-last, final = \n        -10.5     -12.49     -12.5\n"
        "  Force two-norm initial, final = 1.2 0.001\n  Iterations, force evaluations = 10 20\n"
    )
    assert read(run * 2, "PotEng") == [-10.5, -12.5] * 2
    assert read(FREE + "residual =\n3 0.7 0.7\n", "cd") == [0.9, 0.8, 0.7]
