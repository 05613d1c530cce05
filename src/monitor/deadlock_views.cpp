// The rows of sys.deadlock_reports. The documents are made as they are read, because each role sees other parts.
#include "mssql_locks/backend/encodings.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/monitor/deadlock_documents.hpp"
#include "mssql_locks/monitor/deadlock_history.hpp"

namespace mssql_locks {

std::size_t append_escaped(StringInfo out, const char* character) {
    constexpr pg_wchar kControlPictures = 0x2400;
    constexpr pg_wchar kReplacement = 0xFFFD;
    const auto* bytes = reinterpret_cast<const unsigned char*>(character);
    const pg_wchar code = utf8_to_unicode(bytes);
    const int length = pg_utf_mblen(bytes);
    if (code == '<')
        appendStringInfoString(out, "&lt;");
    else if (code == '>')
        appendStringInfoString(out, "&gt;");
    else if (code == '&')
        appendStringInfoString(out, "&amp;");
    else if (code == '"')
        appendStringInfoString(out, "&quot;");
    else if (code == '\t' || code == '\n' || code == '\r' || (code >= 0x7F && code <= 0x9F))
        appendStringInfo(out, "&#%u;", code);
    // XML cannot hold the rest of the control characters, nor the last two, even as references.
    else if (code < ' ')
        appendStringInfo(out, "&#%u;", kControlPictures + code);
    else if (code == 0xFFFE || code == 0xFFFF)
        appendStringInfo(out, "&#%u;", kReplacement);
    else
        appendBinaryStringInfo(out, character, length);
    return length;
}

const char* isolation_name(IsolationLevel level) {
    constexpr std::array<const char*, 6> kNames = {"unspecified",     "read uncommitted", "read committed",
                                                   "repeatable read", "serializable",     "snapshot"};
    return kNames[static_cast<std::size_t>(level)];
}

SQL_FUNCTION(deadlock_reports) {
    RowWriter out(fcinfo);
    for (const Deadlock& whole : recorded_deadlocks()) {
        const Deadlock shown = redact(whole);
        if (std::none_of(shown.parties.begin(), shown.parties.end(),
                         [](const DeadlockParty& party) { return party.shows_session; }))
            continue;
        out.begin_row().time(shown.occurred_at).integer(shown.parties[0].session.pid);
        for (DeadlockParty& party : shown.parties)
            party.for_each_text([&](const char*& text) { text = to_utf8(text, shown.encoding); });
        // A value of type xml is stored as its text.
        out.text(markup_to_local(deadlock_xml(shown))).text(markup_to_local(deadlock_graph(shown))).end_row();
    }
    return 0;
}

SQL_FUNCTION(clear_deadlock_reports) {
    clear_deadlock_history();
    PG_RETURN_VOID();
}

} // namespace mssql_locks
