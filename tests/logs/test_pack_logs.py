import pytest

from evencell.logs import read_log


@pytest.mark.parametrize(
    "names",
    [
        "cell1_v,cell2_v,cell3_v",
        "Cell Voltage A1 (V),Cell Voltage A2 (V),Cell Voltage B1 (V)",
        "V1 [V],V2 [V],V3 [V]",
        "Aux_Voltage_1(V),Aux_Voltage_2(V),Aux_Voltage_3(V)",
        "cell_0_V,cell_1_V,cell_2_V",
    ],
)
def test_a_packs_cells_are_found_under_their_usual_names(tmp_path, names):
    (tmp_path / "pack.csv").write_text(f"time_s,current_a,{names}\n0,0,3.1,3.2,3.3\n")
    columns = read_log(tmp_path / "pack.csv").columns
    assert [columns[f"cell{n}_v"][0] for n in (1, 2, 3)] == [3.1, 3.2, 3.3]
    assert columns["voltage_v"] == pytest.approx([9.6])
