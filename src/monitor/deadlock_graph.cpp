// Arrows run as in SQL Server Management Studio: from a waiter to the resource, and from there to its owner.
#include "mssql_locks/monitor/deadlock_documents.hpp"
#include "mssql_locks/monitor/wait_formats.hpp"

namespace mssql_locks {

namespace {

constexpr int kLineWidth = 56;
constexpr int kMostQueryLines = 6;
constexpr const char* kBlanks = " \t\r\n";

// Adds a line, flush left, to a label.
void append_line(StringInfo out, std::string_view line) {
    while (!line.empty()) {
        if (line.front() == '\\')
            appendStringInfoChar(out, '\\');
        line.remove_prefix(append_escaped(out, line.data()));
    }
    appendStringInfoString(out, "\\l");
}

const char* squeeze_blanks(const char* text) {
    StringInfoData out;
    initStringInfo(&out);
    while (*(text += strspn(text, kBlanks)) != '\0') {
        const int length = static_cast<int>(strcspn(text, kBlanks));
        appendStringInfo(&out, "%s%.*s", out.len == 0 ? "" : " ", length, text);
        text += length;
    }
    return out.data;
}

// Ends before a blank, unless one word fills the line.
std::string_view first_line(std::string_view text) {
    std::size_t end = 0;
    for (int i = 0; i < kLineWidth && end < text.size(); ++i)
        end += pg_encoding_mblen(PG_UTF8, &text[end]);
    return end == text.size() ? text : text.substr(0, std::min(text.rfind(' ', end), end));
}

void append_query(StringInfo out, const char* query) {
    std::string_view rest = squeeze_blanks(query);
    for (int lines = 0; lines < kMostQueryLines && !rest.empty(); ++lines) {
        const std::string_view line = first_line(rest);
        append_line(out, line);
        rest.remove_prefix(line.size() + (rest.substr(line.size(), 1) == " " ? 1 : 0));
    }
    if (!rest.empty())
        append_line(out, "...");
}

void append_process(StringInfo out, const DeadlockParty& party, bool is_victim) {
    const SessionInfo& session = party.session;
    const SessionOptions& options = session.activity.options;
    appendStringInfo(out, "  p%d [style=\"rounded,filled\", %s, label=\"", session.pid,
                     is_victim ? "fillcolor=\"#fde2e0\", color=\"#b3261e\", penwidth=2" : "fillcolor=\"#e3edf9\"");
    append_line(out, psprintf("Session %d%s", session.pid, is_victim ? " (victim)" : ""));
    if (party.shows_session)
        append_line(out,
                    psprintf("%s%s%s", session.login, session.application[0] == '\0' ? "" : ", ", session.application));
    append_line(out, psprintf("%s, priority %d%s", isolation_name(options.isolation), options.deadlock_priority,
                              party.work ? psprintf(", rows changed: " UINT64_FORMAT, *party.work) : ""));
    append_line(out, "");
    append_query(out, session.query);
    appendStringInfoString(out, "\"];\n");
}

void append_resource(StringInfo out, const DeadlockParty& party) {
    appendStringInfo(out, "  r%zu [label=\"", party.resource_number);
    append_line(out, short_resource(party.resource, party.names));
    if (party.names.table[0] != '\0')
        append_line(out, psprintf("table %s.%s", party.names.schema, party.names.table));
    if (party.names.index[0] != '\0')
        append_line(out, psprintf("index %s", party.names.index));
    appendStringInfoString(out, "\"];\n");
}

void append_arrows(StringInfo out, const DeadlockParty& party) {
    const Blocker& blocker = party.blocker;
    appendStringInfo(out, "  p%d -> r%zu [style=dashed, label=\" %s %s \"];\n", party.session.pid,
                     party.resource_number, party.converting ? "converts to" : "waits for",
                     mode_words(party.requested, blocker.mode));
    appendStringInfo(out, "  r%zu -> p%d [label=\" %s %s \"];\n", party.resource_number, blocker.pid,
                     blocker.queued ? "queued first for" : "held in", mode_words(blocker.mode, party.requested));
}

} // namespace

const char* deadlock_graph(const Deadlock& deadlock) {
    StringInfoData out;
    initStringInfo(&out);
    appendStringInfoString(&out, "digraph deadlock {\n"
                                 "  node [shape=box, fontname=\"Helvetica\", fontsize=11, margin=\"0.2,0.1\"];\n"
                                 "  edge [fontname=\"Helvetica\", fontsize=11];\n");
    if (deadlock.length > deadlock.parties.size())
        appendStringInfo(&out, "  label=\"The first %zu of the cycle's %u sessions\";\n", deadlock.parties.size(),
                         deadlock.length);
    for (std::size_t i = 0; i < deadlock.parties.size(); ++i) {
        const DeadlockParty& party = deadlock.parties[i];
        append_process(&out, party, i == 0);
        if (party.resource_number == i)
            append_resource(&out, party);
        append_arrows(&out, party);
    }
    // Side by side, the two resources of the commonest cycle make it a ring and not a ladder.
    if (deadlock.parties.size() == 2 && deadlock.length == 2 && deadlock.parties[1].resource_number == 1)
        appendStringInfoString(&out, "  { rank=same; r0; r1; }\n");
    appendStringInfoString(&out, "}\n");
    return out.data;
}

} // namespace mssql_locks
