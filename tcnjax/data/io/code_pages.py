"""Which Windows code page a text is in, where its words make sense in only one.

A table has too few words for a statistical detector. So each page is asked whether every word that
it gives could be written in one of its languages.
"""

import re
import unicodedata

from tcnjax.errors import InputError

_SIGNS = "€£¥°–—‘’‚“”„…«»·×\u00a0©®™§±²³½¼¾µºª¿¡´•№"
_LATIN = {
    "cp1252": ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíóúüñ", "áâãàçéêíóôõú", "àèéìòùó", "åäöé", "æøåé",
               "àçèéíïòóúü", "áéíóúýþæöð", "äöõüšž"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ",
               "äöüß"),
    "cp1254": ("çğıİöşüâî",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
}  # fmt: skip
# Letters in places where no Western language has them, as other pages' letters come out in cp1252.
_NOT_WESTERN = (
    r"è[aeiouáíéý]|ò\w\w|ì\w|\w\w\wù\w|^[ðæ][^aeiou]?$|ø[eií]|[aeiou]æ|[^aeiouáéíóúýæör]ð|\wþ"
    r"|ý.*ý|[^aeiou]ý$"
)
_MISPLACED_SIGN = r"[^\W\d][£¥³¼¾§±¿¡©«ª][^\W\d]|[£¥][^\W\d]|[^\W\d][£¥±¿¡]|[^\W\dm]³|º[a-z]{2}"
_SCRIPTS = {  # a page, its script, and its commonest letters, which make up most of any text
    "cp1251": ("CYRILLIC", "оеаинтсрвлкмдпуяыі"),
    "cp1253": ("GREEK", "αοιετνσρκπμλςυηάέόίή"),
    "cp1255": ("HEBREW", "יוהלארתבמשנםעחד"),
    "cp1256": ("ARABIC", "اليمونرتبةعدسحك"),
    "cp874": ("THAI", "านรอกเงม่้ัยวดลีิสตท"),
}
_COMMON = {  # a page of two-byte characters, and the codes of its common ones
    "gbk": ((0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)),
    "cp950": ((0xA140, 0xC67E),),
    "cp932": ((0x8140, 0x8396), (0x889F, 0x9872)),
    "cp949": ((0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)),
}


def guess_code_page(data: bytes, name: object) -> str:
    """The one page in which the text makes sense. cp1252 wins a tie, as the commonest."""
    fields = re.findall(rb"[^\n\r,;\t\x80-\xff]*[\x80-\xff][^\n\r,;\t]*", data[: 2**24])
    sample = b"\n".join(list(dict.fromkeys(fields))[:2000])
    readings: dict[str, str] = {}
    for page in (*_LATIN, *_SCRIPTS, *_COMMON):
        try:
            text = sample.decode(page)
        except UnicodeError:
            continue
        if _makes_sense(text, page):
            readings.setdefault(text, page)
    if len(readings) == 1 or "cp1252" in readings.values():
        return next(iter(readings.values()))
    if len(sample) > 200:  # enough for the statistics of languages
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=list(readings.values()) or None).best()
        if best and best.coherence > 0.3 and not best.encoding.startswith("utf"):
            return best.encoding
    shown = [f"{text.split(chr(10))[0][:20]!r} in {page}" for text, page in readings.items()]
    raise InputError(
        f"{name} is not UTF-8, and its code page is "
        f"unclear{': it could hold ' + ' or '.join(shown) if shown else ''}. Pass its encoding "
        "(--encoding), such as cp1250, cp1251, cp1252 or gbk."
    )


def _makes_sense(text: str, page: str) -> bool:
    foreign = [letter for letter in text if not letter.isascii() and letter not in _SIGNS]
    if page in _COMMON:
        codes = [int.from_bytes(letter.encode(page, "replace")) for letter in foreign]
        common = [any(low <= code <= high for low, high in _COMMON[page]) for code in codes]
        alone = re.search(r"[a-z][^\x00-\x7f][a-z]", text)
        return bool(common) and sum(common) >= 0.9 * len(common) and not alone
    words = [word for word in re.findall(r"[^\W\d_²³½¼¾µºª]+", text) if not word.isascii()]
    if re.search(_MISPLACED_SIGN, text) or not all(
        unicodedata.category(c)[0] in "LM" for c in foreign
    ):
        return False
    odd = sum(
        word[1:] != word[1:].lower() and not word.replace("ß", "").isupper() and page != "cp1252"
        for word in words
    )
    if page in _SCRIPTS:
        script, usual = _SCRIPTS[page]
        odd += sum(
            any(map(str.isascii, word)) or bool(re.search(r"[ςםןץףך]\w|\b[ыьъ]", word))
            for word in words
        )
        own = all(unicodedata.name(letter, "").startswith(script) for letter in foreign)
        familiar = sum(letter.lower() in usual for letter in foreign) >= 0.6 * len(foreign)
        return own and familiar and odd <= 0.1 * len(words)
    for word in words:
        letters = {c if c == "İ" else c.lower() for c in word if not c.isascii()}
        odd += (
            not any(letters <= set(language) for language in _LATIN[page])
            or bool(re.search(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{3}$|[a-z][À-Þ]$", word))
            or (page == "cp1252" and bool(re.search(_NOT_WESTERN, word.lower())))
        )
    return odd <= 0.05 * len(words)
