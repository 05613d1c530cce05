// The rows of sys.deadlock_reports and sys.blocked_process_reports. The documents are made as they are read, because
// each role sees other parts.
#include "mssql_locks/backend/encodings.hpp"
#include "mssql_locks/backend/row_writer.hpp"
#include "mssql_locks/monitor/deadlock_documents.hpp"
#include "mssql_locks/monitor/deadlock_history.hpp"

namespace mssql_locks {

namespace {

void convert_to_utf8(const Deadlock& report) {
    for (DeadlockParty& party : report.parties)
        party.for_each_text([&](const char*& text) { text = to_utf8(text, report.encoding); });
}

// A value of type xml is stored as its text.
void write_deadlocks(FunctionCallInfo call, bool with_event) {
    RowWriter out(call);
    for (const Deadlock& whole : recorded_reports(History::Deadlocks)) {
        const Deadlock shown = redact(whole);
        if (std::none_of(shown.parties.begin(), shown.parties.end(),
                         [](const DeadlockParty& party) { return party.shows_session; }))
            continue;
        out.begin_row().time(shown.occurred_at).integer(shown.parties[0].session.pid);
        convert_to_utf8(shown);
        out.text(markup_to_local(deadlock_xml(shown))).text(markup_to_local(deadlock_graph(shown)));
        if (with_event)
            out.text(markup_to_local(deadlock_event_xml(shown)));
        out.end_row();
    }
}

} // namespace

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

// As release 1.0 declares it.
SQL_FUNCTION(deadlock_reports) {
    write_deadlocks(fcinfo, false);
    return 0;
}

SQL_FUNCTION(deadlock_events) {
    write_deadlocks(fcinfo, true);
    return 0;
}

// As in the views of waits, a role sees those in which its sessions were blocked.
SQL_FUNCTION(blocked_process_reports) {
    RowWriter out(fcinfo);
    for (const Block& whole : recorded_reports(History::Blocks)) {
        const Block shown = redact(whole);
        if (!shown.parties[0].shows_session)
            continue;
        out.begin_row().time(shown.occurred_at);
        out.integer(shown.parties[0].session.pid).integer(shown.parties[1].session.pid);
        convert_to_utf8(shown);
        out.text(markup_to_local(blocked_process_xml(shown))).end_row();
    }
    return 0;
}

SQL_FUNCTION(clear_deadlock_reports) {
    clear_reports(History::Deadlocks);
    PG_RETURN_VOID();
}

SQL_FUNCTION(clear_blocked_process_reports) {
    clear_reports(History::Blocks);
    PG_RETURN_VOID();
}

} // namespace mssql_locks
