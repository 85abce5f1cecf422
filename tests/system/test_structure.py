"""The check of the source's structure that `make lint` runs."""

import pytest

from structure import faults, read_includes


@pytest.mark.parametrize("files, expected", [
    ({"net/a.c": ["net/a", "net/b"], "net/b.h": ["base/c"]}, []),
    ({"net/a.c": ["net/b"], "net/b.h": ["net/c"], "net/c.c": ["net/a"]},
     ["an include cycle: net/a -> net/b -> net/c -> net/a"]),
    ({"base/a.h": ["net/b"]}, ["base/a includes net/b, which is not in a folder below it"]),
    ({"other/a.h": []}, ["other is not among the FOLDERS of structure.py"]),
    ({f"net/{number}.c": [] for number in range(19)}, ["net has 19 modules, and may have 18"]),
])
def test_each_fault_is_found(tmp_path, files, expected):
    for name, included in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("".join(f'#include "{module}.h"\n' for module in included))
    assert list(faults(read_includes(tmp_path))) == expected
