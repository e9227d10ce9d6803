"""Files of sites and presence, as spreadsheets save them."""

import unicodedata

import pytest

from cellcache_loadgen.places import SiteFile, UserFiles


def sites_in(folder, text):
    (folder / "sites.csv").write_text(text, encoding="utf-8")
    return SiteFile(sites=folder / "sites.csv").read(None, 1)


@pytest.mark.parametrize("rows", ["-37,8183;144,9671;1.200", "-37.8183;144.9671;1,200"])
def test_a_range_has_the_decimal_mark_of_the_coordinates(tmp_path, rows):
    assert sites_in(tmp_path, f"latitude;longitude;range\n{rows}\n")[0].range == 1200


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_an_id_keeps_its_letters_however_their_accents_are_stored(tmp_path, form):
    assert sites_in(tmp_path, unicodedata.normalize(form, "id,x,y\nCafé Süd,0,0\n"))[0].id == "Cafe-Sud"


def test_times_that_may_be_a_spreadsheets_days_get_a_warning(tmp_path, caplog):
    (tmp_path / "presence.csv").write_text("time,user,cell\n45435.62,ann,library\n")
    UserFiles(presence=tmp_path / "presence.csv").read()
    assert "--time-format excel" in caplog.text
