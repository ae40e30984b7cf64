"""Currency marks, before or after a number.

They are listed, and not any letters, since "12k" and "12 min" are no amounts of money.
"""

import re

# The codes of ISO 4217.
_CODES = """
AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN
BWP BYN BZD CAD CDF CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD
FKP GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD
JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT
MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG
QAR RON RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT
TND TOP TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW
ZWG
"""
_WORDS = """
kr Kr DKr NKr SKr zł Kč Ft lei лв руб р грн тг сум дин din kn KM Lek TL Fr SFr Rs Rp RM
RMB Tk KSh Ksh TSh USh FCFA CFA DH Dhs DA DT LE SR QR KD Bs Gs S/ B/ đ 円 元 원 บาท
د.إ ر.س ر.ق د.ك ج.م
"""  # noqa: RUF001
_SIGN = "[$¢-¥\u058f\u060b\u09f3\u0e3f\u17db\u20a0-\u20c0\ufdfc\uffe0-\uffe6]"
_NAME = "|".join(map(re.escape, (_CODES + _WORDS).split()))
# A sign can have letters, as "R$" and "CA$" do. A lone R or Q could start a code.
_MARK = (
    rf"(?:{_NAME})\.? ?{_SIGN}?|[A-Za-z]{{0,3}}{_SIGN}(?:[A-Z]{{1,2}}(?![A-Z]))?"
    r"|[RQ](?= |[\d ,.]+[.,]\d\d$)"
)
_AMOUNT = re.compile(
    rf"([-+(\u2212\u2013 ]*)({_MARK})?([-+(\u2212\u2013 ]*[.,]?\d[\d\s.,'\u2019]*?)"
    rf"(?:[.,]-)?([-) ]*)({_MARK})?([-) ]*)"
)


def split_currency(cell: str) -> tuple[str, str]:
    """Return a cell without its currency mark, and that mark or ""."""
    found = _AMOUNT.fullmatch(cell)
    if found is None:
        return cell, ""
    sign, before, digits, close, after, end = found.groups("")
    parts = (part.strip() for part in (sign, digits, close, end))
    return "".join(parts), f"{before.strip()} {after}".strip()
