# "make fuzz" runs libFuzzer on the hint parser, with AddressSanitizer and UBSan. The corpus stays in build/fuzz/.

FUZZ_SECONDS = 600
FUZZ_CXX = clang++
FUZZ_BUILD = build/fuzz
FUZZ_SOURCES = test/fuzz/hint_comment.cpp $(wildcard src/hints/parser/*.cpp)
FUZZ_FLAGS = -std=c++17 -O1 -g -D_GLIBCXX_ASSERTIONS -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all

fuzz:
	@scripts/install-deps fuzz
	@mkdir -p $(FUZZ_BUILD)/corpus
	$(FUZZ_CXX) $(FUZZ_FLAGS) $(WARNINGS) -Iinclude $(FUZZ_SOURCES) -o $(FUZZ_BUILD)/hint_comment
	$(FUZZ_BUILD)/hint_comment -max_total_time=$(FUZZ_SECONDS) -max_len=1024 -timeout=10 -print_final_stats=1 \
	    -dict=test/fuzz/hint_comment.dict -artifact_prefix=$(FUZZ_BUILD)/ $(FUZZ_BUILD)/corpus
