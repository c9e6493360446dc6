import pytest

from gamec.grammar.decoding import read_text
from gamec.grammar.errors import GameError


def decoded(tmp_path, data, **options):
    (tmp_path / "m.game").write_bytes(data)
    return read_text(tmp_path / "m.game", "model", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = 'game "Рынок"\nparam цена = 2\n'
    assert decoded(tmp_path, text.replace("\n", end).encode(encoding)) == text


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Zürich,1"),
        ("cp1252", "São Paulo;Málaga;Ålesund;Œuvre"),
        ("cp1252", "2\xa0× 3 · 4 # coût à 5 €, “d’été”"),
        ("cp1251", "Юг,1"),
        ("cp1251", "ТЭЦ-1;ГЭС №2;Київ"),
        ("cp1251", "param с = 1 # цена"),
        ("cp1250", "Łódź,Gdańsk,Wrocław"),
        ("cp866", "Москва,Казань,Пермь"),
        ("koi8-r", "Москва,Казань,Пермь"),
        ("mac-roman", "Zürich,Genève,Málaga"),
    ],
)
def test_a_few_words_settle_the_code_page(tmp_path, encoding, text):
    assert decoded(tmp_path, text.encode(encoding)) == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bytes(range(256)), "binary"),
        (b"a\0\0\0\0\0b", "binary"),
        ("电厂,Zürich".encode("gbk"), "cannot tell the encoding"),
        (b"PK\x03\x04rest", "office document"),
        (b"{\\rtf1 param a = 1}", "rich text"),
        ("param цена\n".encode() + b"\xff", r":2: .*damaged"),
        ("abc".encode("utf-16")[:-1], "UTF-16"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, cause):
    with pytest.raises(GameError, match=cause):
        decoded(tmp_path, data)


def test_missing_files_folders_and_the_size_limit(tmp_path):
    with pytest.raises(GameError, match="larger than the limit"):
        decoded(tmp_path, b"x" * 11, limit=10)
    with pytest.raises(GameError, match="no such file; did you mean 'm.game'"):
        read_text(tmp_path / "M.gam", "model")
    with pytest.raises(GameError, match="folder"):
        read_text(tmp_path, "model")
