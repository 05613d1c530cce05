// Builds an XML document in UTF-8, in which users' text stays text.
#pragma once

#include "mssql_locks/monitor/deadlock_documents.hpp"

extern "C" {
#include "utils/datetime.h"
}

namespace mssql_locks {

// Writes an element to a line. An attribute whose value is empty or not known is left out.
class XmlWriter {
public:
    XmlWriter() { initStringInfo(&out_); }

    const char* document() const { return out_.data; }

    XmlWriter& start(const char* element) {
        if (is_tag_open_)
            appendStringInfoString(&out_, ">\n");
        appendStringInfoSpaces(&out_, static_cast<int>(open_.size()));
        appendStringInfo(&out_, "<%s", open_.push_back(element));
        is_tag_open_ = true;
        return *this;
    }

    XmlWriter& attribute(const char* name, const char* value) {
        if (value == nullptr || *value == '\0')
            return *this;
        appendStringInfo(&out_, " %s=\"", name);
        while (*value != '\0')
            value += append_escaped(&out_, value);
        appendStringInfoChar(&out_, '"');
        return *this;
    }

    XmlWriter& number(const char* name, int64 value) { return attribute(name, psprintf(INT64_FORMAT, value)); }

    // In the reader's time zone, as SQL Server's are in the server's.
    XmlWriter& time(const char* name, TimestampTz value) {
        int zone = 0;
        return attribute(name, format_time(value, &zone, ""));
    }

    XmlWriter& utc_time(const char* name, TimestampTz value) {
        return attribute(name, format_time(value, nullptr, "Z"));
    }

    XmlWriter& end_with_text(const char* text) {
        appendStringInfoChar(&out_, '>');
        while (*text != '\0') {
            if (*text == '\n' || *text == '\t' || *text == '"')
                appendStringInfoChar(&out_, *text++);
            else
                text += append_escaped(&out_, text);
        }
        appendStringInfo(&out_, "</%s>\n", pop());
        return *this;
    }

    XmlWriter& end() {
        const bool is_empty = is_tag_open_;
        const char* element = pop();
        if (is_empty)
            appendStringInfoString(&out_, "/>\n");
        else
            appendStringInfo(&out_, "%*s</%s>\n", static_cast<int>(open_.size()), "", element);
        return *this;
    }

private:
    static const char* format_time(TimestampTz value, int* zone, const char* suffix) {
        pg_tm parts{};
        fsec_t microseconds = 0;
        if (value == 0 || timestamp2tm(value, zone, &parts, &microseconds, nullptr, nullptr) != 0)
            return nullptr;
        return psprintf("%04d-%02d-%02dT%02d:%02d:%02d.%03d%s", parts.tm_year, parts.tm_mon, parts.tm_mday,
                        parts.tm_hour, parts.tm_min, parts.tm_sec, microseconds / 1000, suffix);
    }

    const char* pop() {
        const char* element = open_[open_.size() - 1];
        open_.truncate(open_.size() - 1);
        is_tag_open_ = false;
        return element;
    }

    StringInfoData out_{};
    ContextArray<const char*> open_;
    bool is_tag_open_ = false;
};

} // namespace mssql_locks
