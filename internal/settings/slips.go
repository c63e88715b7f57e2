package settings

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// A slip is a sign that a value is not what its writer meant. Its message gives the cause and the
// fix, and never quotes the value, which may be a secret.
const (
	slipQuotes    = `has quotes that are part of the value, as “ ” always are; remove them`
	slipComment   = "has a comment that is part of the value; put a plain space before #, or the value in quotes if it is meant"
	slipWide      = "has a full-width character, such as ： or ，; type it in ASCII"
	slipBackslash = `has a backslash in double quotes, where \n and the like are escapes; use single quotes, or / in a path`
	slipFolded    = "runs on into the next line; check that line's indentation and the space after its colon"
	slipInvisible = "has an invisible character; type it again"
)

var (
	wideComment = regexp.MustCompile(`(?s)(^|[\s\p{Zs}])[#＃].*`)
	hanComment  = regexp.MustCompile(`[#＃]\p{Han}`)
	// emoji matches an emoji with its joiners, which are invisible and yet no slip.
	emoji      = regexp.MustCompile(`[\p{So}\p{Sk}][\x{200D}\x{FE0E}\x{FE0F}\x{E0020}-\x{E007F}]+`)
	wideInPath = regexp.MustCompile(`：[/\\]|[／＼]|[，；。]$`)
	// quotedWord is a word or a URL in plain quotes. Other text in quotes may be a random secret.
	quotedWord  = regexp.MustCompile(`^("[\w+/=.-]*"|'[\w+/=.-]*'|["']\w+://.*)$`)
	punctuation = strings.NewReplacer("。", ".", "、", ",", "【", "[", "】", "]",
		"–", "-", "—", "-", "−", "-", "‐", "-", "‑", "-")
)

func isQuote(r rune) bool { return unicode.Is(unicode.Quotation_Mark, r) || r == '″' || r == '′' }

func isWideQuote(r rune) bool { return isQuote(r) && r > unicode.MaxASCII }

// hidden reports whether a character shows as nothing.
func hidden(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp,
		unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// invisible reports whether a character shows as nothing, or passes for a plain space.
func invisible(r rune) bool { return hidden(r) || (r != ' ' && unicode.IsSpace(r)) }

func firstInvisible(text string) (r rune, found bool) {
	i := strings.IndexFunc(text, invisible)
	r, _ = utf8.DecodeRuneInString(text[max(i, 0):])
	return r, i >= 0
}

func narrow(text string) string { return punctuation.Replace(width.Fold.String(text)) }

// tidy returns a value as it would be typed on an English keyboard, without quotes around it.
func tidy(value string) string {
	value = strings.Map(func(r rune) rune {
		if hidden(r) && !unicode.IsSpace(r) {
			return -1
		}
		return r
	}, value)
	return strings.TrimFunc(narrow(value), func(r rune) bool { return isQuote(r) || unicode.IsSpace(r) })
}

// slip returns what looks wrong with a value, or "". A secret may hold any punctuation, so
// fewer checks apply to it.
func (l leaf) slip(secret bool) string {
	value := strings.TrimSpace(l.text)
	first, _ := utf8.DecodeRuneInString(value)
	last, _ := utf8.DecodeLastRuneInString(value)
	plain := tidy(value)
	unseen, hasUnseen := firstInvisible(emoji.ReplaceAllString(value, ""))
	narrowed := narrow(value)
	hasComment := hanComment.MatchString(value) || wideComment.MatchString("x"+value) ||
		(!secret && l.line > 0 && strings.ContainsAny(value, "#＃"))
	// Full-width punctuation is normal among Chinese words, except where it stands for a path's own.
	hasWords := strings.ContainsFunc(narrowed, func(r rune) bool { return r > unicode.MaxASCII })
	switch {
	case l.escaped:
		return slipBackslash
	case braced.MatchString(plain), !secret && (alone.MatchString(plain) || inText.MatchString(plain)):
		return l.placeholderSlip()
	case isWideQuote(first), isWideQuote(last), quotedWord.MatchString(value),
		!secret && (isQuote(first) || isQuote(last)):
		return slipQuotes
	case !l.quoted && hasComment:
		return slipComment
	case l.folded:
		return slipFolded
	case hasUnseen && secret:
		return slipInvisible
	case hasUnseen:
		return fmt.Sprintf("has the invisible character %U; type it again", unseen)
	case narrowed != value && (!hasWords || wideInPath.MatchString(value)):
		return slipWide
	}
	return ""
}
