"""The ``Forecast`` that users get, its totals over spans, and its explanation."""
