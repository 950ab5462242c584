"""The names of the months in several languages, and their abbreviations."""

import re
import unicodedata

_ENGLISH = "january february march april may june july august september october november december"
_LANGUAGES = (  # where two share an abbreviation, the earlier one has it
    _ENGLISH,
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "jänner feber marts april maj juni juli augusti setiembre oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad "
    "grudzień",
    "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",  # noqa: RUF001
    "tammikuu helmikuu maaliskuu huhtikuu toukokuu kesäkuu heinäkuu elokuu syyskuu lokakuu "
    "marraskuu joulukuu",
    "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
)


def _spellings() -> dict[str, int]:
    found = {"mrz": 3, "mrt": 3, "maerz": 3}
    for language in _LANGUAGES:
        bare = "".join(
            c for c in unicodedata.normalize("NFD", language) if not unicodedata.combining(c)
        )
        for names in (language.split(), bare.split()):
            for number, name in enumerate(names, 1):
                for start in (name[:size] for size in range(3, len(name) + 1)):
                    if start == name or sum(other.startswith(start) for other in names) == 1:
                        found.setdefault(start, number)
    return found | {f"{n}{sign}": n for n in range(1, 13) for sign in "月월"}


MONTH_NUMBERS = _spellings()
MONTH = rf"({'|'.join(MONTH_NUMBERS)})\.?"


def in_english(text: str) -> str:
    """Lower-case text with each month's name as its English abbreviation."""

    def english(word: re.Match[str]) -> str:
        number = MONTH_NUMBERS.get(word[0])
        return _ENGLISH.split()[number - 1][:3] if number else word[0]

    return re.sub(r"[^\W\d_]{3,}", english, text)
