// Package textfile reads text files as people save them.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Read returns a file of at most limit bytes as Decode does. "-" is standard input.
func Read(path string, limit int64) (string, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		file, err = os.Open(path)
		if err != nil {
			return "", err
		}
		defer file.Close()
	}
	b, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(b)) > limit {
		return "", fmt.Errorf("%s: the file is larger than %d bytes", path, limit)
	}
	return Decode(path, b)
}

// Decode returns UTF-8 with "\n" line ends and no byte-order mark, from UTF-8,
// UTF-16 or UTF-32. It never guesses a code page.
func Decode(name string, b []byte) (string, error) {
	var err error
	if wide := encodingOf(b); wide != nil {
		b, err = wide.NewDecoder().Bytes(b)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	// Files that were joined have marks in the middle, and DOS ends a file with ^Z.
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").
		Replace(strings.TrimRight(string(b), "\x1a\x00"))
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("%s:%d: this is not UTF-8 or UTF-16 text; save the file as UTF-8", name, number)
		}
	}
	return text, nil
}

// Items returns the lines that are not blank or # comments, trimmed, by number.
func Items(text string) func(yield func(int, string) bool) {
	return func(yield func(int, string) bool) {
		number := 0
		for line := range strings.Lines(text) {
			number++
			line = strings.Trim(strings.TrimSpace(line), "\u200b")
			if line != "" && line[0] != '#' && !yield(number, line) {
				return
			}
		}
	}
}

// Lines reads a file that is too large for Read, line by line. It knows the
// same byte-order marks and line ends, and leaves other bytes as they are.
func Lines(source *bufio.Reader, maxLine int) *bufio.Scanner {
	var text io.Reader = source
	if start, _ := source.Peek(4); encodingOf(start) != nil {
		text = encodingOf(start).NewDecoder().Reader(source)
	}
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLine)
	lines.Split(func(b []byte, atEnd bool) (int, []byte, error) {
		if at := bytes.IndexAny(b, "\r\n"); at >= 0 && at+1 < len(b) && b[at] == '\r' && b[at+1] != '\n' {
			return at + 1, b[:at], nil
		}
		return bufio.ScanLines(b, atEnd)
	})
	return lines
}

// encodingOf returns nil for UTF-8.
func encodingOf(b []byte) encoding.Encoding {
	switch has := func(prefix string) bool { return bytes.HasPrefix(b, []byte(prefix)) }; {
	case has("\xff\xfe\x00\x00") || has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case has("\xff\xfe") || has("\xfe\xff") || len(b) > 1 && b[0] != 0 && b[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(b) > 1 && b[0] == 0 && b[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}
