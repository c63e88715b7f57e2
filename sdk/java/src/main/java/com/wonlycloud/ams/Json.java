package com.wonlycloud.ams;

import com.google.gson.Gson;
import com.google.gson.JsonElement;
import com.google.gson.JsonParseException;
import com.google.gson.TypeAdapter;
import com.google.gson.stream.JsonReader;
import com.google.gson.stream.JsonToken;
import java.io.IOException;
import java.io.StringReader;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.stream.Stream;
import java.util.stream.StreamSupport;

/**
 * A JSON object, read as the Go verifier reads one: names match in any case, a missing or null member is
 * empty or zero, and one of another type is an IllegalArgumentException. No message quotes the input.
 */
final class Json {
  private static final TypeAdapter<JsonElement> TREE = new Gson().getAdapter(JsonElement.class);

  private final Map<String, JsonElement> members = new TreeMap<>(String.CASE_INSENSITIVE_ORDER);

  private Json(JsonElement element) {
    require(element.isJsonObject(), "a value", "an object");
    element.getAsJsonObject().entrySet().forEach(member -> members.put(member.getKey(), member.getValue()));
  }

  static Json parse(byte[] data) {
    // Gson's own entry points turn on leniency; its adapter does not.
    try (var reader = new JsonReader(new StringReader(new String(data, StandardCharsets.UTF_8)))) {
      JsonElement element = TREE.read(reader);
      require(reader.peek() == JsonToken.END_DOCUMENT, "the text", "one JSON value");
      return new Json(element);
    } catch (IOException | JsonParseException | IllegalStateException | NumberFormatException e) {
      throw new IllegalArgumentException("the text is not JSON");
    } catch (StackOverflowError e) {
      // An older Gson reads by recursion, and anyone can send a token of nothing but brackets.
      throw new IllegalArgumentException("the text is nested too deeply");
    }
  }

  /** Is true even of a member that is null. */
  boolean mentions(String name) {
    return members.containsKey(name);
  }

  boolean has(String name) {
    return mentions(name) && !members.get(name).isJsonNull();
  }

  boolean isList(String name) {
    return has(name) && members.get(name).isJsonArray();
  }

  String string(String name) {
    return has(name) ? text(members.get(name), name) : "";
  }

  boolean bool(String name) {
    if (!has(name)) {
      return false;
    }
    JsonElement value = members.get(name);
    require(value.isJsonPrimitive() && value.getAsJsonPrimitive().isBoolean(), name, "true or false");
    return value.getAsBoolean();
  }

  long integer(String name) {
    try {
      return Long.parseLong(digits(name));
    } catch (NumberFormatException e) {
      throw new IllegalArgumentException(name + " is not an integer");
    }
  }

  double number(String name) {
    double value = Double.parseDouble(digits(name));
    require(Double.isFinite(value), name, "finite");
    return value;
  }

  Json object(String name) {
    require(has(name), name, "an object");
    return new Json(members.get(name));
  }

  List<Json> objects(String name) {
    return list(name).map(Json::new).toList();
  }

  List<String> strings(String name) {
    return has(name) ? list(name).map(value -> text(value, name)).toList() : List.of();
  }

  private Stream<JsonElement> list(String name) {
    require(isList(name), name, "a list");
    // JsonArray.asList would need Gson 2.10, and frameworks pin older ones.
    return StreamSupport.stream(members.get(name).getAsJsonArray().spliterator(), false);
  }

  private String digits(String name) {
    if (!has(name)) {
      return "0";
    }
    JsonElement value = members.get(name);
    require(value.isJsonPrimitive() && value.getAsJsonPrimitive().isNumber(), name, "a number");
    return value.getAsString();
  }

  private static String text(JsonElement value, String name) {
    require(value.isJsonPrimitive() && value.getAsJsonPrimitive().isString(), name, "a string");
    return value.getAsString();
  }

  private static void require(boolean holds, String name, String type) {
    if (!holds) {
      throw new IllegalArgumentException(name + " is not " + type);
    }
  }
}
