import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest
from support import alive, square, until

from mfbo_ray import Command, InputError
from mfbo_ray.simulators import patterns, regexes
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.placeholders import fill

X = {"a": 0.25, "b": 0.5}


@pytest.fixture
def run(tmp_path):
    def run(code, *args, timeout=None, keep="all", x=X, cpus=1, **options):
        (tmp_path / "solve.py").write_text("import json, os, sys, time\n" + textwrap.dedent(code))
        command = Command([sys.executable, "-S", "{here}/solve.py", *args], here=tmp_path, **options)
        return attempt(command, ["value"], Run(x, "low", tmp_path / "trial", 7, cpus, timeout), keep)

    return run


@pytest.mark.parametrize(
    "code",
    [
        "print('step 1'); print(1.5); print()",
        "print('  0.15D+01 ')",
        "print(json.dumps({'value': 1.5}))",
        "print(99); json.dump({'value': 1.5}, open('result.json', 'w'))",
        "open('result.json', 'w', encoding='utf-16').write('{\"value\": \"1.5\"}')",
        "open('result.json', 'w', encoding='utf-8-sig').write('1.5\\r\\n')",
        "os.write(1, b'\\xff\\x00\\xfe junk\\n' * 300_000 + b'1.5')",
        "os.write(1, ('é\\r\\n' * 400_000 + '1.5\\r\\n').encode('utf-16'))",
        "print('10%', '99%', '1.5', sep='\\r')",
    ],
)
def test_ways_to_answer(run, code):
    assert run(code).outputs == {"value": 1.5}


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("print(1.5); sys.exit('mesh is folded')", "exit code 1\nEnd of stderr.log:\nmesh is folded"),
        ("print('diverged'); sys.exit(3)", "exit code 3\nEnd of stdout.log:\ndiverged"),
        ("print(1.5, flush=True); os.abort()", "killed by signal 6"),
        ("print('nan')", "NaN"),
        ("print('{\"value\": Infinity}')", "infinite"),
        ("print('{\"value\": null}')", "None, not a number"),
        ("print('{\"other\": 1}')", "'value' is missing"),
        ("print(1.5); print('done')", "'done', is no number"),
        ("", "printed nothing"),
        ("print(1.5); open('result.json', 'w').write('{\"value\": 1')", "result.json is not valid JSON"),
        ("open('result.json', 'w')", "result.json is not valid JSON: it is empty"),
        ("open('result.json', 'w').write('[' * 100_000)", "nested too deeply"),
        ("""open('result.json', 'w').write('{"value": 1, "value": 2}')""", "'value' is given twice"),
        ("""open('result.json', 'w').write('{"value": "1,250"}')""", "'1,250', not a number"),
    ],
)
def test_ways_to_fail(run, code, reason):
    outcome = run(code)
    assert reason in outcome.error
    assert not outcome.outputs and not outcome.signalled


def test_a_kill_from_outside_is_told_apart(run):
    assert run("os.kill(os.getpid(), 9)").signalled


def test_values_reach_the_program_as_data(run, tmp_path):
    nasty = "a b; $(touch pwned) `x` '\" {a}"
    code = "seen = [sys.argv[1:], json.load(open('input.json')), dict(os.environ)]; "
    code += "json.dump(seen, open('seen', 'w')); print(1)"
    x = {"a": 0.1 + 0.2, "drag [N] @ M=0.8": nasty}
    run(
        code,
        "{a}",
        "{a:.2e}",
        "-d={drag [N] @ M=0.8}",
        "{fidelity}",
        "-n",
        "{trial.cpus}",
        x=x,
        cpus=3,
        env={"A": "{a}"},
    )
    args, inputs, env = json.loads((tmp_path / "trial/seen").read_text())
    assert args == ["0.30000000000000004", "3.00e-01", f"-d={nasty}", "low", "-n", "3"]
    assert inputs == {**x, "fidelity": "low"}
    assert (env["A"], env["OMP_NUM_THREADS"], env["OPENBLAS_NUM_THREADS"]) == (
        "0.30000000000000004",
        "3",
        "3",
    )
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("text", "deck", "filled"),
    [
        ('{{"value": {a}}}', False, '{"value": 0.25}'),
        ('{"in": {"value": {a}}}', False, '{"in": {"value": 0.25}}'),
        ("{print $1} ${HOME} ${a} {{a}}", False, "{print $1} ${HOME} 0.25 {a}"),
        (
            "wall\n{\n  U {b:8.3f};\n}\n{{1,2},{3,4}} {{c}}",
            True,
            "wall\n{\n  U    0.500;\n}\n{{1,2},{3,4}} {c}",
        ),
    ],
)
def test_braces_that_are_no_placeholders_stay(text, deck, filled):
    assert fill(text, X, deck=deck) == filled


def test_decks_and_files_are_put_in_the_folder(run, tmp_path):
    (tmp_path / "deck.in").write_bytes(b"T \xb0C\r\nSPAN {a:.1f}\r\n")
    (tmp_path / "mesh").mkdir()
    for name in ("mesh/cells", "one.dat", "two.dat", "result.json"):
        (tmp_path / name).write_text("9")
    code = "print(sys.stdin.buffer.read().split()[-1].decode())"
    outcome = run(
        code, templates={"in/deck": "deck.in"}, files=["mesh", "*.dat", "result.json"], stdin="in/deck"
    )
    assert outcome.outputs == {"value": 0.2}
    assert (tmp_path / "trial/in/deck").read_bytes() == b"T \xb0C\r\nSPAN 0.2\r\n"
    assert all((tmp_path / "trial" / name).exists() for name in ("mesh/cells", "one.dat", "two.dat"))


@pytest.mark.parametrize("regex", [r"CD =\s*(\S+)", r"CD =\s*([-+\d.eE]+)", r"^ ?CD =\s*(\d+\.\d+)"])
def test_outputs_by_pattern_take_the_last_match_and_its_whole_number(run, regex):
    code = "print('CD = 5.0\\nCD =  1.0D-03'); open('f.dat', 'w', encoding='utf-16').write('é CL 0.7')"
    outcome = run(code, outputs={"value": regex, "lift": {"regex": r"CL (\S+)", "file": "f.dat"}})
    assert outcome.outputs == {"value": 1e-3, "lift": 0.7}


@pytest.mark.parametrize("padding", range(0, 40, 3))
def test_a_match_is_found_wherever_the_chunks_of_a_log_end(tmp_path, monkeypatch, padding):
    monkeypatch.setattr(patterns, "_CHUNK", 32)
    monkeypatch.setattr(regexes, "_OVERLAP", 24)
    (tmp_path / "stdout.log").write_text("CD\n1.0\n" + ".\n" * padding + "CD\n12.5\n" + "xCD\n7\n" * 9)
    assert patterns.Pattern(r"^CD\s+(\S+)").read(tmp_path) == 12.5


@pytest.mark.parametrize(
    ("code", "reason"), [("print('CD = *****')", "not a number"), ("", "nothing in stdout.log")]
)
def test_a_pattern_that_finds_no_number_fails_the_trial(run, code, reason):
    assert reason in run(code, outputs={"value": r"CD = (\S+)"}).error


@pytest.mark.parametrize(
    ("keep", "kept"), [("all", [True, True]), ("failed", [False, True]), ("none", [False, False])]
)
def test_which_folders_are_kept(run, tmp_path, keep, kept):
    found = []
    for code in ("print(1)", "sys.exit('why')"):
        outcome = run(code, keep=keep)
        found.append((tmp_path / "trial").exists())
    assert found == kept
    assert "why" in outcome.error


def test_an_earlier_attempt_leaves_no_answer_behind(run):
    run("open('result.json', 'w').write('1')")
    assert "printed nothing" in run("").error


STUBBORN = """
    import signal
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    for leaves_session in (False, True):
        if not os.fork():
            if leaves_session:
                os.setsid()
            if os.fork():
                os._exit(0)
            open('pids', 'a').write(f'{os.getpid()}\\n')
            time.sleep(600)
    open('pids', 'a').write(f'{os.getpid()}\\n')
    while len(open('pids').readlines()) < 3:
        time.sleep(0.01)
"""


def pids(folder):
    return [int(pid) for pid in (folder / "pids").read_text().split()] if (folder / "pids").exists() else []


@pytest.mark.parametrize(("ending", "error"), [("time.sleep(600)", "time limit of 2 s"), ("print(1)", None)])
def test_the_whole_tree_ends_with_the_trial(run, tmp_path, ending, error):
    outcome = run(f"{STUBBORN}    {ending}", timeout=2 if error else None)
    assert (error in outcome.error) if error else outcome.outputs == {"value": 1}
    assert len(pids(tmp_path / "trial")) == 3
    assert not any(map(alive, pids(tmp_path / "trial")))


def test_the_whole_tree_ends_when_its_owner_is_killed(tmp_path):
    (tmp_path / "solve.py").write_text("import os, time" + textwrap.dedent(STUBBORN) + "time.sleep(600)")
    code = "from mfbo_ray.simulators.process import *; "
    code += "Process([sys.executable, 'solve.py'], Path.cwd(), {}).wait()"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, start_new_session=True) as owner:
        until(lambda: len(pids(tmp_path)) == 3)
        os.killpg(owner.pid, signal.SIGKILL)
    until(lambda: not any(map(alive, pids(tmp_path))))


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ("solve {a}", {}, r'without a shell. Write \["solve", "\{a\}"\]'),
        (["echo", "{aa}"], {}, r"unknown placeholder '\{aa\}'. Did you mean '\{a\}'"),
        (["echo", "{a:d}"], {}, "does not suit the value"),
        (["no-such-solver"], {}, "not found or not executable"),
        (["./solve.py"], {}, r"Write '\{here\}/solve.py'"),
        (["python", "solve.py"], {}, r"Write '\{here\}/solve.py'"),
        (["python", "{here}/slove.py"], {}, "slove.py, which does not exist"),
        (["echo"], {"files": ["mesh"]}, "nothing in .* matches"),
        (["echo"], {"templates": {"deck": "solve.py"}}, r"template solve.py: unknown placeholder '\{spam\}'"),
        (["echo"], {"templates": {"../deck": "solve.py"}}, "outside the trial's folder"),
        (["echo"], {"outputs": {"value": "CD"}}, "has no group"),
        (["echo"], {"outputs": {"value": "(CD"}}, "no regular expression"),
        (["echo"], {"stdin": "deck"}, "no trial's folder holds"),
    ],
)
def test_a_wrong_command_is_refused_before_it_runs(tmp_path, args, options, message):
    (tmp_path / "solve.py").write_text("{spam}")
    with pytest.raises(InputError, match=message):
        Command(args, here=tmp_path, **options).check(square(), local=True)
