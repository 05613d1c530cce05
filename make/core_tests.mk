# The GoogleTest suite of everything that needs no server. "make core-tests" builds build/core/$(VARIANT)/tests.

VARIANT = plain
CORE_FLAGS_plain = -O1
CORE_FLAGS_address = -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
CORE_FLAGS_thread = -O1 -g -fsanitize=thread
CORE_FLAGS = -std=c++17 -pthread -D_GLIBCXX_ASSERTIONS $(CORE_FLAGS_$(VARIANT))

CORE_BUILD = build/core/$(VARIANT)
CORE_SOURCES = $(sort $(wildcard src/core/*.cpp src/hints/parser/*.cpp test/core/*.cpp))
CORE_OBJECTS = $(CORE_SOURCES:%.cpp=$(CORE_BUILD)/%.o)

core-tests: $(CORE_BUILD)/tests

$(CORE_BUILD)/tests: $(CORE_OBJECTS)
	$(CXX) $(CORE_FLAGS) $^ -lgtest_main -lgtest -o $@

$(CORE_BUILD)/%.o: %.cpp
	@mkdir -p $(@D)
	$(CXX) $(CORE_FLAGS) $(WARNINGS) -Iinclude -MMD -MP -c $< -o $@

-include $(CORE_OBJECTS:.o=.d)
