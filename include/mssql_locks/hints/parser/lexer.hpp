// The words of a comment.
#pragma once

#include "mssql_locks/core/words.hpp"

#include <algorithm>
#include <string_view>

namespace mssql_locks {

inline bool is_ascii(char c) {
    return static_cast<unsigned char>(c) < 0x80;
}

inline bool starts_with(std::string_view text, std::string_view prefix) {
    return text.substr(0, prefix.size()) == prefix;
}

// The length of the block comment that the text starts with, or npos if it has no end. They nest.
inline std::size_t block_comment_length(std::string_view text) {
    std::size_t depth = 0;
    for (std::size_t at = 0; at < text.size();) {
        const std::string_view pair = text.substr(at, 2);
        const bool opens = pair == "/*";
        const bool closes = pair == "*/";
        at += opens || closes ? 2 : 1;
        depth += opens ? 1 : 0;
        if (closes && --depth == 0)
            return at;
    }
    return std::string_view::npos;
}

// Stars and dashes count as blanks, because people decorate comments with them.
inline std::string_view skip_blanks(std::string_view text) {
    return text.substr(std::min(text.find_first_not_of(" \t\r\n\f\v*-"), text.size()));
}

inline std::size_t word_length(std::string_view text) {
    std::size_t length = 0;
    for (; length < text.size(); ++length) {
        const char c = ascii_upper(text[length]);
        if (is_ascii(c) && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '_')
            break;
    }
    return length;
}

struct HintedName {
    std::string_view text; // without its quotes
    bool is_quoted = false;
};

// Splits a comment into words, quoted names and single characters. Comments inside it are blanks.
class Lexer {
public:
    explicit Lexer(std::string_view comment) : rest_(comment) { advance(); }

    std::string_view token() const { return token_; }
    bool at_end() const { return token_.empty(); }
    bool at_word() const { return word_length(token_) > 0; }
    bool at(std::string_view expected) const { return same_word(token_, expected); }

    bool accept(std::string_view expected) {
        const bool found = at(expected);
        if (found)
            advance();
        return found;
    }

    void advance() {
        for (rest_ = skip_blanks(rest_); starts_with(rest_, "/*"); rest_ = skip_blanks(rest_))
            rest_.remove_prefix(std::min(block_comment_length(rest_), rest_.size()));
        token_ = rest_.substr(0, std::max<std::size_t>({word_length(rest_), quoted_length(), 1}));
        rest_.remove_prefix(token_.size());
    }

    // Moves past the parenthesis that closes one just accepted. False if there is none.
    bool leave_parentheses() {
        std::size_t depth = 1;
        for (; depth > 0 && !at_end(); advance())
            depth = depth + (at("(") ? 1 : 0) - (at(")") ? 1 : 0);
        return depth == 0;
    }

    std::optional<HintedName> take_name() {
        std::string_view name = token_;
        if (!at_word() && name.size() > 1) {
            advance();
            return {{name.substr(1, name.size() - 2), true}};
        }
        if (!at_part_of_name())
            return std::nullopt;
        for (advance(); at_part_of_name() && token_.data() == name.data() + name.size(); advance())
            name = {name.data(), name.size() + token_.size()};
        return {{name, false}};
    }

private:
    // T-SQL allows three signs in a name that are otherwise punctuation.
    bool at_part_of_name() const { return at_word() || at("$") || at("#") || at("@"); }

    std::size_t quoted_length() const {
        if (!starts_with(rest_, "[") && !starts_with(rest_, "\""))
            return 0;
        constexpr std::size_t kLongestName = 512;
        const std::size_t end = rest_.substr(0, kLongestName).find(rest_.front() == '[' ? ']' : '"', 1);
        return end == std::string_view::npos ? 0 : end + 1;
    }

    std::string_view rest_;
    std::string_view token_;
};

} // namespace mssql_locks
