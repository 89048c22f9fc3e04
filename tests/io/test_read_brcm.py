import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from oracles import outside_data
from saving import VARIANTS, save

import fesjax as fes
from fesjax.buildings import Building, Construction, Element, Layer, Material, Window, Zone

TABLES = {
    "zones": "identifier,description,area,volume,group\nZ1,Büro,10.5,30,\nZ2,hall,20,60,\n",
    "materials": (
        "identifier,description,specific_heat_capacity,specific_thermal_resistance,density,R_value\n"
        "M1,brick,900,1.25,1800,NaN\nM2,gap,,,,0.2\n"
    ),
    "constructions": (
        "identifier,description,material_identifiers,thickness,conv_coeff_adjacent_A,"
        "conv_coeff_adjacent_B\nC1,wall,M1,0.25,outer,7\nC2,panel,M2,0,7,7\n"
    ),
    "nomassconstructions": "identifier,description,U_value\nN1,opening,100\n",
    "windows": "identifier,description,glass_area,frame_area,U_value,SHGC\nW1,,2,0.5,1.1,0.6\n",
    "parameters": "identifier,description,value\nouter,film,12.5\n",
    "buildingelements": (
        "identifier,description,construction_identifier,adjacent_A,adjacent_B,window_identifier,"
        "area,vertices\nB1,,C1,AMB,Z1,W1,12,\nB2,,N1,Z1,Z2,NaN,3,\nB3,,C2,Z2,GND,,20,\n"
    ),
}


def write(folder, variant="clean", **changes):
    for name, text in (TABLES | changes).items():
        save(folder / f"{name}.csv", text, variant)
    return folder


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_building_that_the_tables_describe(tmp_path, variant):
    wall = Construction([Layer(Material(0.8, 1800, 900), 0.25)], 12.5, 7)
    elements = [
        Element("B1", wall, "AMB", "Z1", 12, Window(2, 1.1, 0.6, 0.5)),
        Element("B2", Construction([Layer(resistance=0.01)]), "Z1", "Z2", 3),
        Element("B3", Construction([Layer(resistance=0.2)], 7, 7), "Z2", "GND", 20),
    ]
    expected = Building([Zone("Z1", 10.5, 30), Zone("Z2", 20, 60)], elements)
    assert fes.io.read_building(write(tmp_path, variant)) == expected


def test_layer_lists_and_areas_from_vertices(tmp_path):
    constructions = TABLES["constructions"].replace("M1,0.25", '"M1, M2,M1","0.1,0,0.3"')
    elements = TABLES["buildingelements"].replace("W1,12,", 'W1,,"(0,0,0),(3,4,0),(3,4,2),(0,0,2)"')
    wall = fes.io.read_building(
        write(tmp_path, constructions=constructions, buildingelements=elements)
    ).elements[0]
    assert [layer.thickness for layer in wall.construction.layers] == [
        0.1,
        0,
        0.3,
    ] and wall.area == 10


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("buildingelements", "C2,Z2", "C2,Z3", "Row 4: Unknown zone 'Z3'"),
        ("buildingelements", "W1", "W9", "Row 2: Unknown window 'W9'"),
        ("constructions", "M2", "M7", "Row 3: Unknown material 'M7'"),
        ("constructions", "outer", "outr", "Row 2: Unknown parameter 'outr'. Did you mean 'outer'"),
        ("zones", "Z2", "Z1", "Row 3: The identifier 'Z1' is used twice"),
        ("zones", "20,60", "20,", "Row 3: volume has no value"),
        ("zones", "volume", "size", "Row 2: The header has no column volume"),
    ],
)
def test_faults_name_the_file_and_the_row(tmp_path, table, old, new, message):
    with pytest.raises(ValueError, match=f"{table}.csv: {message}"):
        fes.io.read_brcm(write(tmp_path, **{table: TABLES[table].replace(old, new)}))


def test_a_row_of_units_is_skipped_and_a_row_of_totals_is_no_zone(tmp_path):
    zones = TABLES["zones"].replace("group\n", "group\n,,[m2],[m3],\n")
    assert len(fes.io.read_building(write(tmp_path, zones=zones)).zones) == 2
    with pytest.raises(ValueError, match="zone 'Total' is adjacent to none"):
        fes.io.read_building(write(tmp_path, zones=zones + "Total,,30.5,90,\n"))


def test_seven_zones_match_the_matlab_toolbox():
    plant, path = (
        fes.io.read_brcm(outside_data("brcm/seven-zone")),
        outside_data("brcm/seven-zone.mat"),
    )
    matlab = scipy.io.loadmat(path)
    np.testing.assert_allclose(plant.A, matlab["A"], rtol=1e-9, atol=0)
    np.testing.assert_allclose(plant.B, matlab["Bu"], rtol=1e-9, atol=0)
    np.testing.assert_allclose(plant.Bw[:, 0], matlab["Bv"][:, 7], rtol=1e-9, atol=0)
    np.testing.assert_array_equal(fes.io.read_plant(path).C, plant.C)


def test_the_toolboxs_demo_is_stable():
    plant = fes.io.read_brcm(outside_data("brcm/demo"))
    assert plant.nx == 390 and np.linalg.eigvals(plant.A).real.max() < -1e-8


def test_frames_give_the_building_that_the_files_do(tmp_path):
    frames = {name: pd.read_csv(io.StringIO(text)) for name, text in TABLES.items()}
    frames["zones"] = frames["zones"].set_index("identifier")
    assert np.array_equal(
        fes.io.read_building(frames).plant().A, fes.io.read_brcm(write(tmp_path)).A
    )
    with pytest.raises(ValueError, match="a DataFrame called 'zones'"):
        fes.io.read_building({})
